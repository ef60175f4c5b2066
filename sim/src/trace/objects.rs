//! Finds where each object ends, in a JSON array or in JSON that is spread over lines. It does not
//! parse them, so that a bad one costs only itself.

/// Whether a file that begins like this needs it. A title or a comment may come first.
pub fn spans_lines(start: &[u8]) -> bool {
    let line_starts = memchr::memchr_iter(b'\n', start).map(|end| end + 1).take(2);
    [0].into_iter().chain(line_starts).any(|at| {
        let text = start[at..].trim_ascii_start();
        let object = text.strip_prefix(b"[").map(<[u8]>::trim_ascii_start);
        match (object, text) {
            (Some([b'{', rest @ ..]), _) | (None, [b'{', b'\r' | b'\n', rest @ ..]) => {
                rest.trim_ascii_start().starts_with(b"\"")
            }
            _ => false,
        }
    })
}

/// How much of the start of `text` only separates objects.
pub fn between(text: &[u8]) -> usize {
    text.iter().take_while(|byte| byte.is_ascii_whitespace() || b"[],".contains(byte)).count()
}

#[derive(Default)]
pub struct Objects {
    braces: usize,
    /// Within the object.
    brackets: usize,
    is_in_string: bool,
    is_escaped: bool,
    /// The last byte outside of strings that was no space.
    last: u8,
}

impl Objects {
    /// Goes on through `text`, and says how much of it belongs to the present object if that ends there.
    pub fn end_in(&mut self, text: &[u8]) -> Option<usize> {
        for (at, &byte) in text.iter().enumerate() {
            if self.is_in_string {
                // No string has a line end in it, so its quote is missing.
                self.is_in_string = byte != b'\n' && (byte != b'"' || self.is_escaped);
                self.is_escaped = byte == b'\\' && !self.is_escaped;
                continue;
            }
            match byte {
                b'"' => self.is_in_string = true,
                // It is no member's value, so the last object was cut short.
                b'{' if self.braces > 0 && self.brackets == 0 && self.last != b':' => {
                    *self = Self::default();
                    return Some(at);
                }
                b'{' => self.braces += 1,
                b'}' if self.braces <= 1 => {
                    *self = Self::default();
                    return Some(at + 1);
                }
                b'}' => self.braces -= 1,
                b'[' if self.braces > 0 => self.brackets += 1,
                b']' => self.brackets = self.brackets.saturating_sub(1),
                _ => {}
            }
            if !byte.is_ascii_whitespace() {
                self.last = byte;
            }
        }
        None
    }
}
