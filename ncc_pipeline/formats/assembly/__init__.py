"""From rows to fragments: screening, grouping, and telling objects that share an id apart."""
