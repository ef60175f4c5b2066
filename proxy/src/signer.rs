//! Signs a URL with the key that a config has for it.

use std::net::IpAddr;

use offramp_config::signed::Scope;
use offramp_config::{Compiled, Config, Problem};
use offramp_http::Request;
use offramp_path::routes::{Routed, asked};

/// Any signature that the URL has is replaced. `expires` is in seconds since 1970.
pub fn sign(
    config: Config,
    url: &str,
    client: Option<IpAddr>,
    scope: Scope<'_>,
    expires: u64,
) -> Result<String, Problem> {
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
    let signed = route.gate.route.signed.as_ref().ok_or_else(unsigned)?;
    match (signed.needs_client(), client) {
        (true, None) => {
            Err(Problem::new("this route's links are bound to an address").help("give --client"))
        }
        (false, Some(_)) => {
            Err(Problem::new("this route's signatures are not bound to an address")
                .help("put {client} in its secure_link"))
        }
        _ => signed.sign(&asked(&request, client.unwrap_or([0; 4].into())), scope, expires),
    }
}
