//! Opens a connection between two nodes: a greeting in the clear, then TLS 1.3 keyed by the
//! shared secret.
//!
//! TLS alone authenticates. The greeting is there so that both sides can say why they failed,
//! which a refused TLS handshake does not tell. Its content is bound into the TLS key.

use std::io;

use hmac::{Hmac, KeyInit, Mac};
use s2n_tls::connection::{Connection, ModifiedBuilder};
use s2n_tls::enums::PskHmac;
use s2n_tls::psk::Psk;
use s2n_tls_tokio::{TlsAcceptor, TlsConnector, TlsStream};
use sha2::Sha256;
use subtle::ConstantTimeEq;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use offramp_config::Secret;

const MAGIC: [u8; 4] = *b"OFRP";
/// Of the greeting. Nodes agree on the version of what follows inside TLS, where nobody can lower it.
const VERSION: u8 = 1;
/// Magic, version, purpose and a nonce. A proof of the secret follows it.
const GREETING_LEN: usize = 22;
const PROOF_LEN: usize = 32;

const WELCOME: u8 = 0;
const WRONG_SECRET: u8 = 1;
const WRONG_VERSION: u8 = 2;

pub type Stream = TlsStream<TcpStream>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Control = 0,
    Bulk = 1,
}

#[derive(Debug, thiserror::Error)]
pub enum SecureError {
    #[error(
        "authentication failed: wrong secret; cluster.secret_file must hold the same text on both nodes"
    )]
    WrongSecret,
    #[error("it speaks version {0} of the peer protocol, and this node version {VERSION}")]
    WrongVersion(u8),
    #[error("it does not speak Offramp's peer protocol")]
    NotOfframp,
    #[error("TLS failed: {0}")]
    Tls(#[from] s2n_tls::error::Error),
    #[error(transparent)]
    Io(#[from] io::Error),
}

pub struct Credentials {
    key: Hmac<Sha256>,
    tls: s2n_tls::config::Config,
}

impl Credentials {
    pub fn new(secret: &Secret) -> Result<Self, SecureError> {
        let mut tls = s2n_tls::config::Config::builder();
        // No certificate is trusted, so only the key can complete a handshake.
        tls.with_system_certs(false)?.set_security_policy(&s2n_tls::security::DEFAULT_TLS13)?;
        Ok(Self {
            key: Hmac::new_from_slice(secret.expose()).map_err(io::Error::other)?,
            tls: tls.build()?,
        })
    }

    pub async fn connect(
        &self,
        mut tcp: TcpStream,
        purpose: Purpose,
    ) -> Result<Stream, SecureError> {
        let mut nonce = [0; 16];
        getrandom::fill(&mut nonce).map_err(|error| io::Error::other(error.to_string()))?;
        let greeting = [&MAGIC[..], &[VERSION, purpose as u8], &nonce].concat();
        tcp.set_nodelay(true)?;
        tcp.write_all(&[&greeting[..], &self.derive("proof", &greeting)].concat()).await?;

        let mut reply = [0; 6];
        tcp.read_exact(&mut reply).await?;
        match reply {
            _ if !reply.starts_with(&MAGIC) => Err(SecureError::NotOfframp),
            [.., VERSION, WELCOME] => {
                let psk = self.psk(&greeting)?;
                let builder =
                    ModifiedBuilder::new(self.tls.clone(), |tls: &mut Connection| keyed(tls, &psk));
                authenticated(TlsConnector::new(builder).connect("offramp", tcp).await?)
            }
            [.., WRONG_SECRET] => Err(SecureError::WrongSecret),
            [.., version, _] => Err(SecureError::WrongVersion(version)),
        }
    }

    pub async fn accept(&self, mut tcp: TcpStream) -> Result<(Stream, Purpose), SecureError> {
        tcp.set_nodelay(true)?;
        let mut received = [0; GREETING_LEN + PROOF_LEN];
        tcp.read_exact(&mut received[..MAGIC.len()]).await?;
        if !received.starts_with(&MAGIC) {
            return Err(SecureError::NotOfframp);
        }
        tcp.read_exact(&mut received[MAGIC.len()..]).await?;
        let (greeting, proof) = received.split_at(GREETING_LEN);
        let is_proven = bool::from(proof.ct_eq(&self.derive("proof", greeting)));
        let (verdict, purpose) = match (greeting[4], greeting[5]) {
            _ if !is_proven => (WRONG_SECRET, Err(SecureError::WrongSecret)),
            (VERSION, 0) => (WELCOME, Ok(Purpose::Control)),
            (VERSION, 1) => (WELCOME, Ok(Purpose::Bulk)),
            (version, _) => (WRONG_VERSION, Err(SecureError::WrongVersion(version))),
        };
        tcp.write_all(&[&MAGIC[..], &[VERSION, verdict]].concat()).await?;
        let purpose = purpose?;
        let psk = self.psk(greeting)?;
        let builder =
            ModifiedBuilder::new(self.tls.clone(), |tls: &mut Connection| keyed(tls, &psk));
        Ok((authenticated(TlsAcceptor::new(builder).accept(tcp).await?)?, purpose))
    }

    fn derive(&self, label: &str, greeting: &[u8]) -> [u8; 32] {
        self.key.clone().chain_update(label).chain_update(greeting).finalize().into_bytes().into()
    }

    fn psk(&self, greeting: &[u8]) -> Result<Psk, s2n_tls::error::Error> {
        let mut psk = Psk::builder()?;
        psk.set_identity(b"offramp")?
            .set_hmac(PskHmac::SHA256)?
            .set_secret(&self.derive("key", greeting))?;
        psk.build()
    }
}

fn keyed<'a>(
    tls: &'a mut Connection,
    psk: &Psk,
) -> Result<&'a mut Connection, s2n_tls::error::Error> {
    tls.append_psk(psk)?;
    // Else each record takes two reads.
    tls.set_receive_buffering(true)?;
    tls.prefer_throughput()
}

fn authenticated(stream: Stream) -> Result<Stream, SecureError> {
    match stream.as_ref().negotiated_psk_identity_length()? {
        0 => Err(SecureError::WrongSecret),
        _ => Ok(stream),
    }
}
