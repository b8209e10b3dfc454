//! The general formats. Each turns a file's lines into records, and hands them to `jobs`.

pub(crate) mod header_search;
pub(crate) mod json;
pub(crate) mod swf;
pub(crate) mod table;
