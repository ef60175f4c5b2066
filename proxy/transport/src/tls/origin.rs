//! Verified TLS towards an origin.

use std::io;
use std::net::IpAddr;

use offramp_config::{Trust, pem};
use s2n_tls::callbacks::VerifyHostNameCallback;
use s2n_tls::config::Config;
use s2n_tls::connection::{Connection, ModifiedBuilder};
use s2n_tls_tokio::{TlsConnector, TlsStream};
use tokio::net::TcpStream;

/// It may read the system's certificates from the disk.
pub fn config(trust: &Trust) -> Result<Config, s2n_tls::error::Error> {
    let mut config = Config::builder();
    config.with_system_certs(trust.authorities.is_none())?.set_max_blinding_delay(0)?;
    if let Some(authorities) = &trust.authorities {
        config.trust_pem(&pem::certificates(authorities))?;
    }
    config.build()
}

/// Whether a name in a certificate stands for `host` (RFC 9525, 6.3).
pub(super) fn covers(name: &str, host: &str) -> bool {
    if let Ok(address) = host.parse::<IpAddr>() {
        return name.parse() == Ok(address);
    }
    match name.strip_prefix("*.").zip(host.split_once('.')) {
        Some((parent, (_, of_host))) => parent.eq_ignore_ascii_case(of_host),
        None => name.eq_ignore_ascii_case(host),
    }
}

struct AnyOf(Vec<String>);

impl VerifyHostNameCallback for AnyOf {
    fn verify_host_name(&self, name: &str) -> bool {
        self.0.iter().any(|host| covers(name, host))
    }
}

/// The server must prove to be one of `hosts`. The first that is not an address is sent as SNI
/// (RFC 6066, 3).
pub async fn connect(
    config: Config,
    hosts: &[&str],
    tcp: TcpStream,
    is_http2: bool,
) -> io::Result<TlsStream<TcpStream>> {
    let hosts: Vec<String> = hosts.iter().map(|host| host.trim_end_matches('.').into()).collect();
    let asked = hosts.iter().find(|host| host.parse::<IpAddr>().is_err()).map_or("", |name| name);
    let verify = |connection: &mut Connection| {
        connection.set_verify_host_callback(AnyOf(hosts.clone())).map(drop)
    };
    let builder = ModifiedBuilder::new(config, move |connection| {
        verify(connection)?;
        if is_http2 {
            connection.set_application_protocol_preference(["h2"])?;
        }
        Ok(connection)
    });
    let stream = TlsConnector::new(builder).connect(asked, tcp).await.map_err(|error| {
        let cause = match error.name() {
            "S2N_ERR_CERT_EXPIRED" => "its certificate has expired".into(),
            "S2N_ERR_CERT_INVALID_HOSTNAME" => format!(
                "its certificate is not for {}; set origin_name to a name that it has",
                hosts.join(" or ")
            ),
            "S2N_ERR_CERT_UNTRUSTED" => {
                "its certificate is not trusted; set origin_ca_file to its issuer's".into()
            }
            _ => error.message().to_owned(),
        };
        io::Error::new(io::ErrorKind::InvalidData, format!("TLS failed: {cause}"))
    })?;
    if is_http2 && stream.as_ref().application_protocol() != Some(b"h2") {
        return Err(io::Error::other("it does not offer HTTP/2; remove origin_http2"));
    }
    Ok(stream)
}
