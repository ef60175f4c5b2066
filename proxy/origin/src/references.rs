//! The URLs and cookie scopes in a response. An origin writes them for the host and the path that it
//! was asked for, so they are changed to those that the client knows.

use http::uri::{Authority, Uri};
use offramp_config::OriginUrl;
use offramp_config::route::Treatment;
use offramp_http::fields::Field;
use offramp_http::{Fields, Name, Names, Request};

pub const FIELDS: Names = Names::of(&[Name::Location, Name::ContentLocation, Name::SetCookie]);

pub struct References<'a> {
    pub treatment: &'a Treatment,
    pub server: &'a OriginUrl,
    /// As the client has made it.
    pub asked: &'a Request,
    /// As the origin has got it.
    pub sent: &'a Request,
}

impl References<'_> {
    pub fn map_back(&self, fields: &mut Fields) {
        let mapped = |field: Field<'_>| match field.name {
            Name::Location | Name::ContentLocation => self.url(str::from_utf8(field.value).ok()?),
            Name::SetCookie => self.cookie(str::from_utf8(field.value).ok()?),
            _ => None,
        };
        let values = Vec::from_iter(fields.iter().map(mapped));
        if values.iter().any(Option::is_some) {
            let lines = fields.iter().zip(&values).map(|(field, value)| Field {
                value: value.as_ref().map_or(field.value, |value| value.as_bytes()),
                ..field
            });
            *fields = lines.collect();
        }
    }

    /// `None` leaves it as it is. A relative one needs no change.
    fn url(&self, url: &str) -> Option<String> {
        let (start, tail) = url.split_at(url.find(['?', '#']).unwrap_or(url.len()));
        let (public, path) = match start.split_once("//") {
            Some((scheme, rest)) if !scheme.contains('/') => {
                let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
                (self.public_origin(scheme, authority)?, if path.is_empty() { "/" } else { path })
            }
            _ => (String::new(), Some(start).filter(|path| path.starts_with('/'))?),
        };
        let mapped =
            format!("{public}{}{tail}", self.treatment.public_path(path, self.sent.path())?);
        let Request { authority, .. } = self.asked;
        let own = format!("{}://{authority}{}", self.asked.scheme(), self.asked.target_text());
        // The client would ask for the same again, for ever.
        (mapped != own && mapped != url).then_some(mapped)
    }

    /// A URL's scheme, with its colon, and its authority, as the client must have them. `None` if they are
    /// another site's.
    fn public_origin(&self, scheme: &str, authority: &str) -> Option<String> {
        let scheme = scheme.to_ascii_lowercase();
        let servers_scheme = if self.server.trust().is_some() { "https:" } else { "http:" };
        let usual_port = |scheme: &str| if scheme == "https:" { 443 } else { 80 };
        let uri: Uri = format!("http://{authority}").parse().ok()?;
        let (host, port) = (uri.host()?, uri.port_u16());
        let is_as = |other: &str| {
            let usual = usual_port(&scheme);
            other.parse::<Authority>().is_ok_and(|other| {
                other.host().eq_ignore_ascii_case(host)
                    && other.port_u16().unwrap_or(usual) == port.unwrap_or(usual)
            })
        };
        if !matches!(&*scheme, "" | "http:" | "https:") || self.asked.authority.is_empty() {
            return None;
        }
        if is_as(&self.asked.authority) {
            // An origin that names a host that it was not asked for knows the public URL already.
            return is_as(&self.sent.authority).then(|| format!("{scheme}//{authority}"));
        }
        // nginx puts its own port after the host that it was asked for.
        let server = self.server.authority();
        let has_own_port = host.eq_ignore_ascii_case(self.sent.host())
            && port == Some(server.port_u16().unwrap_or(usual_port(servers_scheme)));
        (is_as(&self.sent.authority) || is_as(server.as_str()) || has_own_port).then_some(())?;
        // A scheme that the origin was not asked by is its own choice, such as a redirect to TLS.
        let scheme = match &*scheme {
            same if same == servers_scheme => format!("{}:", self.asked.scheme()),
            _ => scheme,
        };
        Some(format!("{scheme}//{}", self.asked.authority))
    }

    fn cookie(&self, line: &str) -> Option<String> {
        if !self.treatment.changes_paths() && self.asked.host() == self.sent.host() {
            return None;
        }
        let (pair, attributes) = line.split_once(';')?;
        // A browser drops such a cookie unless its path is `/`.
        let must_stay = pair.get(..7).is_some_and(|start| start.eq_ignore_ascii_case("__host-"));
        let mapped = |attribute: &str| {
            let (name, value) = attribute.split_once('=')?;
            let value = match (&*name.trim().to_ascii_lowercase(), value.trim()) {
                ("path", path) if path.starts_with('/') && !must_stay => {
                    self.treatment.public_cookie_path(path, self.sent.path())?
                }
                ("domain", domain) => self.public_domain(domain)?.into(),
                _ => return None,
            };
            Some(format!("{name}={value}"))
        };
        let attributes = attributes.split(';').map(|it| mapped(it).unwrap_or_else(|| it.into()));
        Some(format!("{pair};{}", Vec::from_iter(attributes).join(";")))
    }

    /// `None` unless `domain` has only the host that the origin was asked for.
    fn public_domain(&self, domain: &str) -> Option<&str> {
        let suffix = format!(".{}", domain.trim_start_matches('.').to_ascii_lowercase());
        let has = |request: &Request| format!(".{}", request.host()).ends_with(&suffix);
        (has(self.sent) && !has(self.asked)).then(|| self.asked.host())
    }
}
