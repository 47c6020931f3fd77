"""Several files' readings on one sampling grid."""
