"""Plants, references and fixtures that several test folders share."""
