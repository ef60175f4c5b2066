//! Builds a request from its decoded fields, and finds whether it is malformed (RFC 9113, 8).

use http::{Method, Version};

use super::hpack::{Decoded, Kind, OVERHEAD};
use crate::fields::Field;
use crate::request::{declared_length, is_fit_for_target, is_origin_form, normal_authority};
use crate::{Fields, Framing, Name, Names, Rejection, Request};

/// RFC 9113, 8.2.2.
const OF_CONNECTION: Names = Names::of(&[
    Name::Connection,
    Name::KeepAlive,
    Name::ProxyConnection,
    Name::TransferEncoding,
    Name::Upgrade,
]);
/// `TE` can only say that the client takes trailers, which holds for every hop.
const DROPPED: Names = Names::HOP_BY_HOP.without(Names::of(&[Name::Te])).with(Name::Proxy);

pub enum Unfit {
    /// A stream error.
    Malformed,
    /// It gets a response that says why.
    Rejected(Rejection),
}

#[derive(Default)]
pub struct Builder {
    method: Option<Method>,
    has_scheme: bool,
    target: Option<Vec<u8>>,
    /// `:authority` stands in these as `host`.
    fields: Fields,
    has_authority: bool,
    cookie: Option<Vec<u8>>,
    has_regular_fields: bool,
    bytes_left: usize,
    max_fields: usize,
    unfit: Option<Unfit>,
}

impl Builder {
    pub fn new(max_size: usize, max_fields: usize) -> Self {
        let fields = Fields::with_capacity(768, 24);
        Self { fields, bytes_left: max_size, max_fields, ..Self::default() }
    }

    /// Once the request is unfit, its other fields cost next to nothing, however large they are.
    #[inline]
    pub fn take(&mut self, field: Decoded<'_>) {
        if self.unfit.is_none() {
            self.unfit = self.add(field).err();
        }
    }

    #[inline]
    fn add(&mut self, field: Decoded<'_>) -> Result<(), Unfit> {
        let Decoded { name: spelling, value, kind, has_fit_value } = field;
        let left = self.bytes_left.checked_sub(spelling.len() + value.len() + OVERHEAD);
        self.bytes_left = left.ok_or(Unfit::Rejected(Rejection::TOO_LARGE))?;
        let may_be_padded = matches!(kind, Kind::Regular(_) | Kind::Authority);
        let value = if may_be_padded { unpadded(value) } else { value };
        match kind {
            _ if !has_fit_value => return Err(Unfit::Malformed),
            Kind::Regular(name) => return self.add_regular(Field { name, spelling, value }),
            _ if self.has_regular_fields => return Err(Unfit::Malformed),
            Kind::Method if self.method.is_none() => {
                self.method = Some(Method::from_bytes(value).map_err(|_| Unfit::Malformed)?);
            }
            Kind::Scheme if !self.has_scheme && is_scheme(value) => self.has_scheme = true,
            Kind::Path if self.target.is_none() => self.target = Some(value.to_vec()),
            Kind::Authority if !self.has_authority => {
                self.has_authority = true;
                self.fields.push(Field { name: Name::Host, spelling: b"Host", value });
            }
            _ => return Err(Unfit::Malformed),
        }
        Ok(())
    }

    #[inline]
    fn add_regular(&mut self, field: Field<'_>) -> Result<(), Unfit> {
        self.has_regular_fields = true;
        match (field.name, &mut self.cookie) {
            // RFC 9113, 8.2.3.
            (Name::Cookie, Some(cookie)) => cookie.extend(b"; ".iter().chain(field.value)),
            (Name::Cookie, None) => self.cookie = Some(field.value.to_vec()),
            (Name::Host, _) if self.fields.has(Name::Host) => {
                let first = self.fields.get(Name::Host).and_then(secure_authority);
                if !self.has_authority || first != secure_authority(field.value) {
                    return Err(Unfit::Malformed);
                }
            }
            _ if is_forbidden(field) => return Err(Unfit::Malformed),
            _ => self.fields.push(field),
        }
        if self.fields.len() + usize::from(self.cookie.is_some()) > self.max_fields {
            return Err(Unfit::Rejected(Rejection::TOO_LARGE));
        }
        Ok(())
    }

    /// With `is_ended`, no body follows.
    pub fn finish(self, is_ended: bool) -> Result<Request, Unfit> {
        let Self { method, has_scheme, target, mut fields, has_authority, cookie, unfit, .. } =
            self;
        if let Some(unfit) = unfit {
            return Err(unfit);
        }
        let (method, target) = match (method, target) {
            // RFC 9113, 8.5.
            (Some(Method::CONNECT), None) if has_authority && !has_scheme => {
                return Err(Unfit::Rejected(Rejection::CONNECT));
            }
            (Some(method), Some(target)) if has_scheme && method != Method::CONNECT => {
                (method, target)
            }
            _ => return Err(Unfit::Malformed),
        };
        if !is_origin_form(&method, &target) || !is_fit_for_target(&target) {
            return Err(Unfit::Malformed);
        }
        let authority =
            fields.get(Name::Host).and_then(secure_authority).ok_or(Unfit::Malformed)?;
        let framing = match (declared_length(&fields), is_ended) {
            (Err(_), _) | (Ok(Some(1..)), true) => return Err(Unfit::Malformed),
            (Ok(Some(len)), _) => Framing::Length(len),
            (Ok(None), true) => Framing::Length(0),
            (Ok(None), false) => Framing::Chunked,
        };
        if let Some(value) = cookie.as_deref().map(unpadded) {
            fields.push(Field { name: Name::Cookie, spelling: b"cookie", value });
        }
        fields.remove_any(DROPPED);
        Ok(Request {
            method,
            authority,
            target,
            version: Version::HTTP_2,
            fields,
            framing,
            keeps_alive: true,
            upgrade: None,
            is_secure: true,
            head_len: 0,
            wire_len: 0,
        })
    }
}

/// RFC 9113, 8.2.1 forbids spaces and tabs at a value's ends, but Go's and Node's clients pass them on
/// as their callers give them. They are dropped, as HTTP/1.1 drops them (RFC 9110, 5.5).
#[inline]
fn unpadded(value: &[u8]) -> &[u8] {
    value.trim_ascii()
}

fn secure_authority(text: &[u8]) -> Option<String> {
    let mut authority = normal_authority(text)?;
    authority.truncate(authority.strip_suffix(":443").unwrap_or(&authority).len());
    Some(authority)
}

/// RFC 3986, 3.1.
fn is_scheme(text: &[u8]) -> bool {
    text.first().is_some_and(u8::is_ascii_alphabetic)
        && text.iter().all(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(byte))
}

fn is_forbidden(field: Field<'_>) -> bool {
    OF_CONNECTION.contains(field.name)
        || (field.name == Name::Te && !field.value.eq_ignore_ascii_case(b"trailers"))
}

/// Gathers a request's trailers.
pub struct Trailers {
    fields: Fields,
    /// `None` once they are malformed, or too long.
    bytes_left: Option<usize>,
}

impl Trailers {
    pub fn new(max_size: usize) -> Self {
        Self { fields: Fields::default(), bytes_left: Some(max_size) }
    }

    pub fn take(&mut self, Decoded { name: spelling, value, kind, has_fit_value }: Decoded<'_>) {
        let left = self.bytes_left.take();
        let left = left.and_then(|left| left.checked_sub(spelling.len() + value.len() + OVERHEAD));
        let (Kind::Regular(name), Some(_), true) = (kind, left, has_fit_value) else { return };
        let field = Field { name, spelling, value: unpadded(value) };
        if !is_forbidden(field) {
            self.fields.push(field);
            self.bytes_left = left;
        }
    }

    pub fn finish(self) -> Option<Fields> {
        self.bytes_left.map(|_| self.fields)
    }
}
