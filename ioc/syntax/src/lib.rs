//! Parsers for the text that users bring to an IOC.
