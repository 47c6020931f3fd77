"""The wanted tags of a wide or a long sheet, without the readings of bad quality."""
