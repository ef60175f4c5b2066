//! Signs a URL with the key that a config has for it.

use std::net::IpAddr;

use offramp_config::signed::{Scope, Signed};
use offramp_config::{Compiled, Config, Problem};
use offramp_http::Request;
use offramp_path::routes::{Routed, asked};

pub struct Signer {
    request: Request,
    signed: Signed,
}

impl Signer {
    /// Any signature that the URL has is replaced.
    pub fn of(config: Config, url: &str) -> Result<Self, Problem> {
        // A browser would drop all after it, though it may be part of a file's name.
        if url.contains('#') {
            return Err(Problem::new(format!("{url:?} has a #, which no request carries"))
                .help("write a # in a name as %23, and add a fragment after signing"));
        }
        let mut request = Request::for_typed_url(url).map_err(Problem::new)?;
        let config = Compiled::new(config);
        let site = config
            .site_for(request.host())
            .ok_or_else(|| Problem::new(format!("no site has the host {}", request.host())))?;
        let route = Routed::find(site, &mut request).site;
        let unsigned = || {
            Problem::new(format!("this URL needs no signature ({})", route.describe_match()))
                .help("give its [[site.route]] signed = { secret_file = \"video.key\" }")
        };
        Ok(Self { signed: route.gate.route.signed.clone().ok_or_else(unsigned)?, request })
    }

    pub fn needs_client(&self) -> bool {
        self.signed.needs_client()
    }

    /// `expires` is in seconds since 1970.
    pub fn sign(&self, client: IpAddr, scope: Scope<'_>, expires: u64) -> Result<String, Problem> {
        self.signed.sign(&asked(&self.request, client), scope, expires)
    }
}
