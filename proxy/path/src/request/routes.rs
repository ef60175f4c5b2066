//! Finds a request's route, and does what only its entry does: it takes the token out, counts the request
//! against the limits, checks the signature, and gives the answers that need no origin.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use http::{Method, StatusCode};
use offramp_config::CompiledSite;
use offramp_config::route::{Answer, Barred};
use offramp_config::signed::{Asked, Denial, MAX_COOKIES, Presented, TOKEN, take_parameter};
use offramp_http::fields::Field;
use offramp_http::{CacheStatus, Fields, Name, Rejection, Request};
use offramp_transport::tls::Ledger;
use offramp_transport::{Body, Response};

use crate::node::limits::Guard;
use crate::node::metrics::Served;
use crate::request::{Exchange, Reply};

const CHALLENGES: &[u8] = b"/.well-known/acme-challenge/";
/// Most lines that have a variable are shorter.
const LINE_BYTES: usize = 64;
/// A client may name a method once in each of the fields that override it.
const MAX_OVERRIDES: usize = 3;
const AMBIGUOUS: Rejection =
    Rejection(StatusCode::BAD_REQUEST, "The path can be read in more than one way.");

/// A request's route, and what has been taken out of the request.
pub struct Routed {
    pub site: Arc<CompiledSite>,
    barred: Option<Barred>,
    tokens: Option<Box<Presented>>,
}

pub enum Verdict {
    /// With a `Set-Cookie` value, if a token is renewed.
    Pass(Option<String>),
    Answer(Box<Response>),
    Refuse(Rejection),
    Deny(Denial),
}

impl Routed {
    /// Afterwards no token is left in `request`, for a key, a log or an origin to see.
    pub fn find(site: &Arc<CompiledSite>, request: &mut Request) -> Self {
        let Some(routes) = &site.routes else {
            return Self { site: site.clone(), barred: None, tokens: None };
        };
        let mut tokens =
            routes.rest().treatment.has_tokens.then(|| Box::new(take_tokens(site, request)));
        let find = |method: &Method| routes.find(site, method, request.is_secure, request.path());
        // The origin may take it for a request of that method, so that method's guard holds.
        let overrides = request.fields.list(Name::MethodOverride).take(MAX_OVERRIDES);
        let guarded = overrides
            .filter_map(|name| Method::from_bytes(&name.to_ascii_uppercase()).ok())
            .map(|method| find(&method))
            .find(|found| found.is_err() || found.is_ok_and(|route| route.gate.route.withholds()));
        let found = match (find(&request.method), guarded) {
            _ if request.fields.list(Name::MethodOverride).nth(MAX_OVERRIDES).is_some() => {
                Err(Barred::Ambiguous)
            }
            (Ok(own), Some(guarded)) if !own.gate.route.withholds() => guarded,
            (own, _) => own,
        };
        if let Some(tokens) = &mut tokens {
            let route = found.as_ref().ok().map(|route| &route.gate.route);
            match route.and_then(|route| route.signed.as_ref()) {
                Some(signed) if signed.secure_link.is_some() => {
                    tokens.hash = take_parameter(&mut request.target, &signed.hash_param);
                    tokens.expires = take_parameter(&mut request.target, &signed.expires_param);
                }
                // On any other route such a parameter is the origin's.
                _ if route.is_none_or(|route| route.is_answered_here()) => {
                    remove_hashes(site, &mut request.target)
                }
                _ => {}
            }
        }
        Self { barred: found.err(), site: found.unwrap_or(routes.rest()).clone(), tokens }
    }

    /// It changes nothing.
    pub fn judge(&self, request: &Request, client: IpAddr) -> Verdict {
        let (gate, mut renewal) = (&self.site.gate, None);
        match self.barred {
            Some(Barred::Ambiguous) => return Verdict::Refuse(AMBIGUOUS),
            Some(Barred::Withheld) => {
                return Verdict::Refuse(Rejection(StatusCode::FORBIDDEN, "Access is denied."));
            }
            None => {}
        }
        if let Some(signed) = &gate.route.signed {
            let (nothing, now) =
                (Presented::default(), SystemTime::UNIX_EPOCH.elapsed().unwrap_or(Duration::MAX));
            let presented = self.tokens.as_deref().unwrap_or(&nothing);
            match signed.verify(&asked(request, client), presented, now.as_secs()) {
                Ok(cookie) => renewal = cookie,
                Err(denial) => return Verdict::Deny(denial),
            }
        }
        let answer = gate.answer();
        // A redirect must keep the tokens.
        let sent = self
            .tokens
            .as_ref()
            .filter(|_| answer.is_some())
            .map_or(&request.target, |tokens| &tokens.sent);
        let Some(target) = self.site.treatment.rewrite(sent) else {
            return Verdict::Refuse(AMBIGUOUS);
        };
        match answer {
            Some(Answer::Redirect(status, location)) => {
                let (mut variables, mut fields) = (request.variables(client), Fields::default());
                variables.target = &target;
                fields.append(Name::Location, &location.for_location(&variables));
                Verdict::Answer(Response::new(status, fields, Body::EMPTY).into())
            }
            Some(Answer::Fixed(status, None)) if status.as_u16() >= 400 => {
                Verdict::Refuse(Rejection(status, "The site answers so."))
            }
            Some(Answer::Fixed(status, text)) => {
                Verdict::Answer(plain_text(status, text.unwrap_or_default()).into())
            }
            None if self.site.origins.is_empty() => {
                Verdict::Refuse(Rejection(StatusCode::NOT_FOUND, "The site has no such page."))
            }
            None => Verdict::Pass(renewal),
        }
    }
}

pub fn asked(request: &Request, client: IpAddr) -> Asked<'_> {
    Asked {
        scheme: request.scheme(),
        authority: &request.authority,
        host: request.host(),
        target: &request.target,
        client,
    }
}

pub fn rejection(denial: Denial) -> Rejection {
    match denial {
        Denial::Missing => Rejection(StatusCode::FORBIDDEN, "This URL must be signed."),
        Denial::Invalid(why) => Rejection(StatusCode::FORBIDDEN, why),
        Denial::ExpiredToken => Rejection(StatusCode::FORBIDDEN, "The token has expired."),
        Denial::ExpiredLink => Rejection(StatusCode::GONE, "The link has expired."),
    }
}

fn plain_text(status: StatusCode, text: &str) -> Response {
    let mut fields = Fields::default();
    if !text.is_empty() {
        fields.append(Name::ContentType, b"text/plain; charset=utf-8");
    }
    fields.set_number(Name::ContentLength, text.len() as u64);
    Response::new(status, fields, Body::Full(Bytes::copy_from_slice(text.as_bytes())))
}

fn take_tokens(site: &CompiledSite, request: &mut Request) -> Presented {
    request.change(|request| {
        // A page's own URL comes back in this.
        if let Some(mut referer) = request.fields.get(Name::Referer).map(<[u8]>::to_vec) {
            take_parameter(&mut referer, TOKEN);
            remove_hashes(site, &mut referer);
            request.fields.set(Name::Referer, &referer);
        }
        let sent = request.target.clone();
        let token = take_parameter(&mut request.target, TOKEN);
        let cookies = request.fields.cookies(TOKEN).take(MAX_COOKIES).map(<[u8]>::to_vec).collect();
        request.fields.remove_cookie(TOKEN);
        Presented { sent, token, cookies, ..Presented::default() }
    })
}

fn remove_hashes(site: &CompiledSite, url: &mut Vec<u8>) {
    let signed = site.signed().filter(|signed| signed.secure_link.is_some());
    signed.for_each(|signed| drop(take_parameter(url, &signed.hash_param)));
}

impl Exchange<'_> {
    /// From now on this route's rules hold for the response, whatever that turns out to be.
    pub(crate) fn follow(&mut self, site: &Arc<CompiledSite>, request: &Request) {
        if !site.has_rules && site.gate.number.is_none() {
            return;
        }
        self.route = Some(site.clone());
        let lines = &site.treatment.response.variable;
        for (name, text) in lines {
            let room = || Fields::with_capacity(LINE_BYTES * lines.len(), lines.len()).into();
            let made = self.made.get_or_insert_with(room);
            made.push_text(name, text, &request.variables(self.client));
        }
    }

    /// `None` lets the request go on.
    pub(crate) fn pass_gate(&mut self, routed: &Routed, request: &Request) -> Option<Reply> {
        let own = |response: Response| {
            Some(Reply::new(response, CacheStatus::default(), Served::Refusal))
        };
        let limits = &self.node().limits;
        if let Some(answer) = self.answer_challenge(&routed.site, request) {
            self.route = None;
            return own(plain_text(StatusCode::OK, &answer));
        }
        if let Err(wait) = limits.admit_request(&self.config, &routed.site.gate.limits, self.client)
        {
            return Some(self.too_many(wait));
        }
        match routed.judge(request, self.client) {
            Verdict::Pass(renewal) => {
                renewal.into_iter().for_each(|cookie| {
                    self.made.get_or_insert_default().append(Name::SetCookie, cookie.as_bytes())
                });
                None
            }
            Verdict::Answer(response) => own(*response),
            Verdict::Refuse(rejection) => Some(self.refusal(rejection)),
            Verdict::Deny(denial) => {
                limits.count(Guard::Signature);
                Some(self.refusal(rejection(denial)))
            }
        }
    }

    pub(crate) fn too_many(&self, wait: Duration) -> Reply {
        let why = "This client has asked for too much at once.";
        let mut reply = self.refusal(Rejection(StatusCode::TOO_MANY_REQUESTS, why));
        let seconds = (wait.as_secs() + 1).to_string();
        let field = Field::new("Retry-After", seconds.as_bytes());
        reply.response.head.change_fields(|fields| fields.push(field));
        reply
    }

    /// One that no border has begun may be the origin's own.
    fn answer_challenge(&self, site: &CompiledSite, request: &Request) -> Option<String> {
        let may_answer = site.acme.is_some() && request.method == Method::GET;
        let token = request.path().strip_prefix(CHALLENGES).filter(|_| may_answer)?;
        let name = Ledger::challenge(str::from_utf8(token).ok()?);
        Some(self.node().certificates.ledger.borrow().get(&name, SystemTime::now())?.value.clone())
    }
}
