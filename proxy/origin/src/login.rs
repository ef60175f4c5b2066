//! Logins that belong to a connection and not to a request: NTLM, and Negotiate (RFC 4559, 6).

use std::sync::{Arc, OnceLock};

use offramp_http::{Name, Request, fields};
use parking_lot::Mutex;

use crate::link::Link;
use crate::pool::Server;

const SCHEMES: [&str; 3] = ["NTLM", "Negotiate", "Kerberos"];

/// Whether one client connection has begun such a login.
#[derive(Default)]
pub struct Login(OnceLock<Arc<PrivateLinks>>);

/// The idle origin connections that serve one client connection, and close with it.
#[derive(Default)]
pub struct PrivateLinks(Mutex<Vec<(Arc<Server>, Box<Link>)>>);

impl Login {
    /// Must see each of the connection's requests before that is sent on.
    pub fn note(&self, request: &Request) {
        for credentials in request.fields.all(Name::Authorization) {
            let scheme = credentials.split(u8::is_ascii_whitespace).next();
            if fields::is_among(scheme.unwrap_or_default(), &SCHEMES) {
                self.0.get_or_init(Arc::default);
            }
        }
    }

    /// `None` until a login has begun. From then on any response may be personal, whatever it says.
    pub fn links(&self) -> Option<&Arc<PrivateLinks>> {
        self.0.get()
    }
}

impl PrivateLinks {
    pub(crate) fn reach(&self, server: &Arc<Server>) -> bool {
        self.0.lock().iter().any(|(other, _)| Arc::ptr_eq(other, server))
    }

    pub(crate) fn take(&self, server: &Arc<Server>, name: Option<&str>) -> Option<Box<Link>> {
        let mut links = self.0.lock();
        loop {
            let last = links.iter().rposition(|(other, link)| {
                Arc::ptr_eq(other, server) && link.name.as_deref() == name
            })?;
            let (_, mut link) = links.remove(last);
            if link.is_quiet() {
                return Some(link);
            }
        }
    }

    pub(crate) fn keep(&self, server: Arc<Server>, link: Box<Link>) {
        self.0.lock().push((server, link));
    }
}
