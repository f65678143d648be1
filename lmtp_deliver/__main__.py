from lmtp_deliver.cli import main

main()
