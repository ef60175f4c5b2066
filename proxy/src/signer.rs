//! Signs a URL with the key that a config has for it.

use std::net::IpAddr;

use offramp_config::signed::Signed;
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
        let request = Request::for_url(url).filter(|request| !request.target.contains(&b'#'));
        let mut request = request.ok_or_else(|| {
            Problem::new(format!(
                "{url:?} is not a URL such as \"https://video.example/paid/film.mp4\""
            ))
            .help("write a space as %20, and leave any # out")
        })?;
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

    /// `expires` is in seconds since 1970. With `prefix`, the signature is good for all in that folder.
    pub fn sign(
        &self,
        client: IpAddr,
        prefix: Option<&str>,
        expires: u64,
    ) -> Result<String, Problem> {
        self.signed.sign(&asked(&self.request, client), prefix, expires)
    }
}
