"""From files and tables to checked arrays. Input is checked here, and trusted afterwards."""
