"""What users supply: campaign files, tables and existing runs."""
