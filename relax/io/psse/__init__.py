"""PSS/E power flow files."""
