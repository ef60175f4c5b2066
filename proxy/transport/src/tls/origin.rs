//! Verified TLS towards an origin.

use std::io;

use s2n_tls::config::Config;
use s2n_tls_tokio::{TlsConnector, TlsStream};
use tokio::net::TcpStream;

pub async fn connect(
    config: Config,
    name: &str,
    tcp: TcpStream,
) -> io::Result<TlsStream<TcpStream>> {
    TlsConnector::new(config).connect(name, tcp).await.map_err(|error| {
        let cause = match error.name() {
            "S2N_ERR_CERT_EXPIRED" => "its certificate has expired".into(),
            "S2N_ERR_CERT_INVALID_HOSTNAME" => {
                format!("its certificate is not for {name}; set origin_name to a name that it has")
            }
            "S2N_ERR_CERT_UNTRUSTED" => {
                "its certificate is not trusted; set origin_ca_file to its issuer's".into()
            }
            _ => error.message().to_owned(),
        };
        io::Error::other(format!("TLS failed: {cause}"))
    })
}
