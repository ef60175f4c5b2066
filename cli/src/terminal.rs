//! Makes text from clients, peers and authorities safe to print: none of it can drive the terminal.

use serde_json::Value;

/// C0 and C1 controls, the line and paragraph separators, and Unicode's `Bidi_Control` characters,
/// which reorder the text around them.
fn is_unsafe(letter: char) -> bool {
    letter.is_control()
        || matches!(letter, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// On one line, with each unsafe character spelled out, as in `\u{1b}`.
pub fn line(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for letter in text.chars() {
        if is_unsafe(letter) {
            shown.extend(letter.escape_default());
        } else {
            shown.push(letter);
        }
    }
    shown
}

/// The same, but line feeds stay.
pub fn lines(text: &str) -> String {
    Vec::from_iter(text.split('\n').map(line)).join("\n")
}

/// The same value to any JSON parser. The serializer escapes only the C0 controls by itself.
pub fn json(value: &Value) -> String {
    let mut shown = String::new();
    for letter in format!("{value:#}").chars() {
        if is_unsafe(letter) && letter != '\n' {
            shown += &format!("\\u{:04x}", u32::from(letter));
        } else {
            shown.push(letter);
        }
    }
    shown
}
