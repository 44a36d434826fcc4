"""All SQL. Functions take a connection and leave the commit to their caller."""
