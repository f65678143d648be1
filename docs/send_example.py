"""Send one message with a 5 MiB attachment by LMTP, as an MTA would, and print the replies.

Usage: python3 send_example.py HOST:PORT RECIPIENT...
"""

import random
import smtplib
import sys
from email.message import EmailMessage
from email.policy import SMTP

SENDER = "alice@example.net"
ATTACHMENT_SIZE = 5 * 1024 * 1024


def build_message(recipients: list[str]) -> bytes:
    message = EmailMessage(SMTP)
    message["From"] = SENDER
    message["To"] = ", ".join(recipients)
    message["Subject"] = "The annual report"
    message.set_content("The report is attached.\n")
    # Random bytes do not compress, so none of the saving comes from an easy file.
    # The seed is fixed, so that a second run sends the same attachment.
    content = random.Random(0).randbytes(ATTACHMENT_SIZE)
    message.add_attachment(content, "application", "octet-stream", filename="report.bin")
    return message.as_bytes()


def send(address: str, recipients: list[str]) -> bool:
    """Print the server's reply for each recipient, and return whether all were saved."""
    replies = {}
    accepted = []
    host, _, port = address.rpartition(":")
    with smtplib.LMTP(host, int(port)) as server:
        server.ehlo()  # sends LHLO
        server.mail(SENDER)
        for recipient in recipients:
            replies[recipient] = server.rcpt(recipient)
            if replies[recipient][0] == 250:
                accepted.append(recipient)
        if accepted:
            # LMTP answers once for each accepted recipient, and data() reads only the first answer.
            replies[accepted[0]] = server.data(build_message(recipients))
            for recipient in accepted[1:]:
                replies[recipient] = server.getreply()
    for recipient, (code, text) in replies.items():
        print(f"{recipient}: {code} {text.decode()}")
    return all(code == 250 for code, _ in replies.values())


def main() -> None:
    if len(sys.argv) < 3 or not sys.argv[1].rpartition(":")[2].isdigit():
        sys.exit(__doc__)
    address, *recipients = sys.argv[1:]
    try:
        all_saved = send(address, recipients)
    except OSError as error:
        sys.exit(f"cannot send to {address}: {error}. Is 'make run' running?")
    sys.exit(0 if all_saved else 1)


if __name__ == "__main__":
    main()
