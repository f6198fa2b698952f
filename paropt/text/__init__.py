"""Text in and out: decoding, numerals, sheets, formatting and tables. It knows of no run."""
