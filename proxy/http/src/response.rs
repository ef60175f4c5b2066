//! A response's head, and the fields that go on the wire for it in either protocol.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;
use std::time::SystemTime;

use http::{StatusCode, Version};
use offramp_config::route::is_about_lifetime;

use crate::cache_status::Value;
use crate::fields::Field;
use crate::template::{OF_CONTENT, Template};
use crate::{Edits, Fields, Name, Request, Signature};

/// It never holds hop-by-hop fields, but for the `Upgrade` of a 101 or a 426.
#[derive(Debug)]
pub struct ResponseHead {
    pub status: StatusCode,
    form: Form,
}

#[derive(Debug)]
enum Form {
    Own(Fields),
    Stored(Arc<Template>, View),
}

/// What differs from one use of a [`Template`] to the next.
#[derive(Clone, Debug, Default)]
pub struct View {
    pub age: Option<u64>,
    /// Of the whole body, if that is known.
    pub len: Option<u64>,
    /// What a 206 holds.
    pub part: Option<Range<u64>>,
}

/// How the client finds the end of a response (RFC 9112, 6.3).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Delimiter {
    NoBody,
    Length(u64),
    Chunked,
    /// By the end of the connection, or of an HTTP/2 stream.
    Close,
}

impl Delimiter {
    /// `request` is `None` when it could not be parsed.
    #[inline]
    pub fn of(status: StatusCode, body_len: Option<u64>, request: Option<&Request>) -> Self {
        let is_head = request.is_some_and(Request::is_head);
        match body_len {
            _ if is_head || matches!(status.as_u16(), ..200 | 204 | 304) => Self::NoBody,
            Some(len) => Self::Length(len),
            None if request.is_some_and(|it| it.version == Version::HTTP_11) => Self::Chunked,
            None => Self::Close,
        }
    }
}

/// How one protocol writes a field.
pub(crate) trait Syntax {
    /// Which of a template's forms is this protocol's.
    const FORM: usize;

    fn write(out: &mut Vec<u8>, field: Field<'_>);

    #[inline]
    fn add(out: &mut Vec<u8>, name: Name, value: &[u8]) {
        Self::write(out, Field { name, spelling: name.spelling().as_bytes(), value });
    }
}

impl View {
    /// The value of `Content-Range`.
    fn range(&self) -> Option<Value> {
        let (part, len) = self.part.as_ref().zip(self.len)?;
        let mut text = Value::from_slice(b"bytes");
        for (mark, number) in [(b' ', part.start), (b'-', part.end - 1), (b'/', len)] {
            text.push(mark);
            text.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
        }
        Some(text)
    }

    fn body_len(&self) -> Option<u64> {
        self.part.as_ref().map(|part| part.end - part.start).or(self.len)
    }
}

impl ResponseHead {
    pub fn new(status: StatusCode, fields: Fields) -> Self {
        Self { status, form: Form::Own(fields) }
    }

    pub fn of_stored(status: StatusCode, template: Arc<Template>, view: View) -> Self {
        let has_two_ranges = view.part.is_some() && template.fields().has(Name::ContentRange);
        let mut head = Self { status, form: Form::Stored(template, view) };
        if has_two_ranges {
            head.change_fields(|_| ());
        }
        head
    }

    /// A stored response's must be copied for this.
    pub fn fields(&self) -> Cow<'_, Fields> {
        let (template, view) = match &self.form {
            Form::Own(fields) => return Cow::Borrowed(fields),
            Form::Stored(template, view) => (template, view),
        };
        let mut fields = template.fields().clone();
        for (name, number) in [(Name::Age, view.age), (Name::ContentLength, view.body_len())] {
            match number {
                Some(number) => fields.set_number(name, number),
                None => fields.remove(name),
            }
        }
        if let Some(range) = view.range() {
            fields.set(Name::ContentRange, &range);
        }
        if self.status == StatusCode::NOT_MODIFIED {
            fields.remove_any(OF_CONTENT);
        }
        Cow::Owned(fields)
    }

    /// The bytes of a 206 that is made from a stored response, and the length of the whole.
    pub fn stored_part(&self) -> Option<(Range<u64>, u64)> {
        let Form::Stored(_, view) = &self.form else { return None };
        view.part.clone().zip(view.len)
    }

    pub fn change_fields(&mut self, change: impl FnOnce(&mut Fields)) {
        if let Form::Stored(..) = self.form {
            self.form = Form::Own(self.fields().into_owned());
        }
        if let Form::Own(fields) = &mut self.form {
            change(fields);
        }
    }

    /// Makes it the 304 that stands for this response.
    pub fn make_not_modified(&mut self) {
        self.status = StatusCode::NOT_MODIFIED;
        if let Form::Own(fields) = &mut self.form {
            fields.remove_any(OF_CONTENT);
        }
    }

    /// Writes all but the status, and the fields of one connection.
    pub(crate) fn write_fields<S: Syntax>(
        &self,
        out: &mut Vec<u8>,
        delimiter: Delimiter,
        signature: Option<Signature<'_>>,
    ) {
        // With no body, the length tells what a GET would have brought.
        let keeps_length =
            delimiter == Delimiter::NoBody && !matches!(self.status.as_u16(), ..200 | 204);
        let mut len = if let Delimiter::Length(len) = delimiter { Some(len) } else { None };
        let edits = signature.and_then(|signature| signature.edits);
        let brief = edits.and_then(|edits| edits.rules.in_place_for(self.status));
        let edits = edits.map(|edits| Edits { rules: brief.unwrap_or(edits.rules), ..edits });
        let stays = |name: &[u8]| edits.is_none_or(|edits| !edits.rules.drops(name));
        let fields = match &self.form {
            Form::Own(fields) => {
                let is_kept = |field: &Field<'_>| field.name != Name::ContentLength || keeps_length;
                for field in fields.iter().filter(|field| is_kept(field) && stays(field.spelling)) {
                    S::write(out, field);
                }
                fields
            }
            Form::Stored(template, view) => {
                let has_content = self.status != StatusCode::NOT_MODIFIED;
                template.write::<S>(out, has_content, edits.map(|edits| edits.rules));
                len = len.or(view.body_len().filter(|_| keeps_length && has_content));
                if let Some(age) = view.age.filter(|_| stays(b"age")) {
                    S::add(out, Name::Age, itoa::Buffer::new().format(age).as_bytes());
                }
                if let Some(range) = view.range() {
                    S::add(out, Name::ContentRange, &range);
                }
                template.fields()
            }
        };
        if let Some(len) = len {
            let (name, mut digits) = (Name::ContentLength, itoa::Buffer::new());
            let value = digits.format(len).as_bytes();
            S::write(out, Field { name, spelling: fields.spelling(name), value });
        }
        if !fields.has(Name::Date) && !self.status.is_informational() && stays(b"date") {
            S::add(out, Name::Date, httpdate::fmt_http_date(SystemTime::now()).as_bytes());
        }
        if let Some(signature) = signature {
            let mut member = Value::new();
            if stays(b"cache-status") {
                signature.write_cache_status(&mut member);
                S::add(out, Name::CacheStatus, &member);
            }
            if stays(b"via") {
                member.clear();
                member.extend_from_slice(b"1.1 ");
                member.extend_from_slice(signature.node.as_bytes());
                S::add(out, Name::Via, &member);
            }
        }
        if let Some(Edits { rules, made }) = edits {
            out.extend_from_slice(rules.encoded[S::FORM].get_or_init(|| {
                let mut lines = Vec::new();
                rules.fixed.iter().for_each(|(name, value)| {
                    S::write(&mut lines, Field::new(name, value.as_bytes()))
                });
                lines.into()
            }));
            let holds = |field: &Field<'_>| brief.is_none() || !is_about_lifetime(field.spelling);
            made.into_iter().flat_map(Fields::iter).filter(holds).for_each(|it| S::write(out, it));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fields::from_lines;

    const STORED: &str = "Date: x\nContent-Type: a/b\nage: 1\nX-Mixed-CASE: 1\ncontent-length: 10";

    fn lines(head: &ResponseHead, delimiter: Delimiter) -> Vec<String> {
        let mut wire = Vec::new();
        head.write_http1(&mut wire, delimiter, None, None);
        let mut lines: Vec<_> =
            str::from_utf8(&wire).unwrap().lines().map(str::to_lowercase).collect();
        lines.sort();
        lines
    }

    #[test]
    fn template_gives_the_same_head_as_its_fields() {
        let template = Template::new(&from_lines(STORED));
        let cases = [
            (200, None, Delimiter::Length(10), "content-length: 10"),
            (200, None, Delimiter::NoBody, "content-length: 10"),
            (206, Some(2..5), Delimiter::Length(3), "content-range: bytes 2-4/10"),
            (304, None, Delimiter::NoBody, "age: 7"),
        ];
        for (status, part, delimiter, line) in cases {
            let view = View { age: Some(7), len: Some(10), part };
            let stored =
                ResponseHead::of_stored(status.try_into().unwrap(), template.clone(), view);
            let copied = ResponseHead::new(stored.status, stored.fields().into_owned());
            let found = lines(&stored, delimiter);
            assert_eq!(found, lines(&copied, delimiter));
            assert!(found.contains(&line.into()), "{found:?}");
            assert_eq!(found.iter().any(|line| line.starts_with("content")), status != 304);
        }
    }
}
