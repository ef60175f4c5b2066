//! A blocking TLS client, which holds every server to the same parameters. h2load cannot resume
//! a session, nor leave a connection idle.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::pin::Pin;
use std::task::{Context, Poll, Waker};

use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair,
    PKCS_ECDSA_P256_SHA256,
};
use s2n_tls::config::Config;
use s2n_tls::enums::Version;
use s2n_tls::security::Policy;
use s2n_tls_tokio::{TlsConnector, TlsStream};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::browser::{HOST, Protocol};
use crate::stage::Stage;
use crate::support::http::Connection;

pub const CIPHER: &str = "TLS_AES_128_GCM_SHA256";
/// Of s2n-tls's policies, one that offers `CIPHER` first, and a key share for X25519 alone.
const POLICY: &str = "20240417";

/// For ECDSA with P-256.
pub fn new_key() -> KeyPair {
    KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256).unwrap()
}

/// Writes what every server presents, and the authority that has signed it.
pub fn write_certificate(stage: &Stage) {
    let mut authority = CertificateParams::default();
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let authority = CertifiedIssuer::self_signed(authority, new_key()).unwrap();
    let key = new_key();
    let mut site = CertificateParams::new([HOST.into()]).unwrap();
    site.distinguished_name.push(DnType::CommonName, HOST);
    let files = [
        ("ca.pem", authority.pem()),
        ("site.pem", site.signed_by(&key, &authority).unwrap().pem()),
        ("site.pem.key", key.serialize_pem()),
    ];
    for (name, pem) in files {
        std::fs::write(stage.file(name), pem).unwrap();
    }
}

/// It trusts the stage's authority alone.
pub fn config(stage: &Stage, protocol: Protocol) -> Config {
    let authority = std::fs::read(stage.file("ca.pem")).unwrap();
    let mut config = Config::builder();
    config.with_system_certs(false).unwrap().trust_pem(&authority).unwrap();
    config.set_security_policy(&Policy::from_version(POLICY).unwrap()).unwrap();
    config.set_application_protocol_preference([protocol.alpn()]).unwrap();
    config.enable_session_tickets(true).unwrap().set_max_blinding_delay(0).unwrap();
    config.build().unwrap()
}

pub struct Session(TlsStream<Blocking>);

impl Session {
    /// With a ticket the server must resume, and without one it must sign with P-256.
    pub fn open(config: &Config, to: SocketAddr, ticket: Option<&[u8]>) -> Self {
        let socket = Blocking(Connection::to(to).0.into_inner());
        let builder =
            s2n_tls::connection::ModifiedBuilder::new(config.clone(), |connection| match ticket {
                Some(ticket) => connection.set_session_ticket(ticket),
                None => Ok(connection),
            });
        let stream = finish(TlsConnector::new(builder).connect(HOST, socket)).unwrap();
        let agreed = stream.as_ref();
        assert_eq!(agreed.actual_protocol_version().unwrap(), Version::TLS13);
        assert_eq!(agreed.cipher_suite().unwrap(), CIPHER);
        assert_eq!(agreed.selected_key_exchange_group(), Some("x25519"));
        let steps = agreed.handshake_type().unwrap();
        assert!(!steps.contains("HELLO_RETRY_REQUEST"), "{to}: {steps}");
        assert_eq!(agreed.resumed(), ticket.is_some(), "{to}: {steps}");
        if ticket.is_none() {
            assert_eq!(agreed.signature_scheme(), Some("ecdsa_secp256r1_sha256"));
        }
        Self(stream)
    }

    /// The newest that the server has sent on this connection.
    pub fn ticket(&self) -> Option<Vec<u8>> {
        let mut ticket = vec![0; self.0.as_ref().session_ticket_length().ok()?];
        self.0.as_ref().session_ticket(&mut ticket).ok()?;
        (!ticket.is_empty()).then_some(ticket)
    }
}

impl Read for Session {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        finish(tokio::io::AsyncReadExt::read(&mut self.0, buffer))
    }
}

impl Write for Session {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        finish(tokio::io::AsyncWriteExt::write(&mut self.0, bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The socket blocks, so a future over it has nothing to wait for between two polls.
fn finish<T>(future: impl Future<Output = T>) -> T {
    let mut future = std::pin::pin!(future);
    loop {
        if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            return output;
        }
    }
}

/// s2n-tls takes a socket without `unsafe` only through tokio's traits.
struct Blocking(TcpStream);

impl AsyncRead for Blocking {
    fn poll_read(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        // s2n-tls would take a time-out's `WouldBlock` as a reason to try again.
        let len = self.0.read(buffer.initialize_unfilled()).map_err(io::Error::other)?;
        buffer.advance(len);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Blocking {
    fn poll_write(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Poll::Ready(self.0.write(bytes))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
