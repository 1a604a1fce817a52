//! Picks values out of S3's replies.

use std::borrow::Cow;

/// The text in the first element `name` of `xml`, which need not be a whole document.
pub(super) fn text_of<'a>(xml: &'a str, name: &str) -> Option<Cow<'a, str>> {
    let (_, rest) = xml.split_once(&format!("<{name}>"))?;
    let (text, _) = rest.split_once(&format!("</{name}>"))?;
    Some(quick_xml::escape::unescape(text).unwrap_or(text.into()))
}
