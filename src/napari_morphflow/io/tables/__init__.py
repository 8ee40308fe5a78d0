"""Tables as testing machines and spreadsheets export them."""
