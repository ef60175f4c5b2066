//! What a route changes in a request on its way to the origin, and in what comes back.

use std::net::IpAddr;

use offramp_config::route::Treatment;
use offramp_http::fields::Field;
use offramp_http::{Fields, Name, Names, Request};

/// Those that each hop writes, unless a route has its own word on them.
const OF_HOP: [Name; 4] = [Name::Forwarded, Name::XForwardedFor, Name::XForwardedProto, Name::Via];

pub fn is_needed(treatment: &Treatment, request: &Request) -> bool {
    treatment.changes_requests()
        || !treatment.key.is_empty()
        || (!treatment.compress.is_empty() && request.fields.has(Name::IfMatch))
}

/// Some origins read `X_Tenant` as `X-Tenant`, and the response would be stored for those who send neither.
fn passes_for_keyed(treatment: &Treatment, name: &[u8]) -> bool {
    let plain = |byte: u8| if byte == b'_' { b'-' } else { byte.to_ascii_lowercase() };
    treatment.key.iter().any(|keyed| keyed.bytes().map(plain).eq(name.iter().copied().map(plain)))
        && !treatment.key.iter().any(|keyed| keyed.as_bytes().eq_ignore_ascii_case(name))
}

/// A client that has read a compressed copy writes with that copy's tag. A read keeps it and fails,
/// since it may go on from compressed bytes.
fn match_plain(treatment: &Treatment, write: &mut Fields) {
    let plain = |tag: &[u8]| {
        let found = treatment.compress.iter().find_map(|coding| coding.plain_tag(tag));
        found.unwrap_or_else(|| tag.to_vec())
    };
    let tags = Vec::from_iter(write.list(Name::IfMatch).map(plain));
    if !tags.is_empty() {
        write.set(Name::IfMatch, &tags.join(&b','));
    }
}

/// `None` if its path does not fit the route.
pub fn request(treatment: &Treatment, request: &Request, client: IpAddr) -> Option<Request> {
    let (target, rules) = (treatment.rewrite(&request.target)?, &treatment.request);
    Some(request.changed(|new| {
        new.target = target.into_owned();
        new.fields.remove_spelled(|name| rules.drops(name) || passes_for_keyed(treatment, name));
        if !treatment.compress.is_empty() && !request.method.is_safe() {
            match_plain(treatment, &mut new.fields);
        }
        let fixed = rules.fixed.iter().map(|(name, value)| (name, value.clone().into_bytes()));
        let variables = request.variables(client);
        let made = rules.variable.iter().map(|(name, text)| (name, text.for_field(&variables)));
        for (name, value) in fixed.chain(made) {
            let field = Field::new(name, &value);
            match (field.name, new.fields.get(Name::Cookie)) {
                (Name::Host, _) => new.authority = String::from_utf8_lossy(&value).into(),
                // RFC 6265, 5.4.
                (Name::Cookie, Some(earlier)) => {
                    new.fields.set(Name::Cookie, &[earlier, b"; ", &value].concat())
                }
                _ => new.fields.push(field),
            }
        }
    }))
}

pub fn settled(treatment: &Treatment) -> Names {
    let dropped =
        OF_HOP.into_iter().filter(|name| treatment.request.drops(name.spelling().as_bytes()));
    dropped.fold(Names::default(), Names::with)
}

pub fn response(treatment: &Treatment, fields: &mut Fields) {
    // A forced lifetime starts now.
    if treatment.ttl.is_some() {
        fields.remove_any(Names::of(&[Name::Age, Name::Date]));
    }
    // The cache never sees that field, so it could not tell one client's response from another's.
    let per_client = treatment.request.variable.iter().filter(|(_, text)| text.has_client());
    let varies_on = |name: &String| fields.has_token(Name::Vary, name);
    if per_client.map(|(name, _)| name).any(varies_on) {
        fields.append(Name::CacheControl, b"private");
    }
}
