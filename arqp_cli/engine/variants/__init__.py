"""The choices in which the variants differ. Step 1, and so the certificate, is not among them."""
