"""Text that comes from mail and from people, and text that is shown to them."""
