//! The lab's own certificate authority, and the certificate that its borders serve.

use std::fs;

use anyhow::Result;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use s2n_tls_tokio::TlsConnector;

use crate::client::HOST;
use crate::{Dual, Lab};

pub const AUTHORITY: &str = "ca.pem";
pub const CHAIN: &str = "site.pem";
pub const KEY: &str = "site.key";

impl Lab {
    /// It trusts the lab's authority, and asks for `protocol` by ALPN.
    pub(crate) fn tls_client(&self, protocol: &str) -> Result<TlsConnector> {
        let mut tls = s2n_tls::config::Config::builder();
        tls.with_system_certs(false)?
            .set_security_policy(&s2n_tls::security::DEFAULT_TLS13)?
            .set_application_protocol_preference([protocol])?
            .set_max_blinding_delay(0)?
            .trust_pem(&fs::read(self.folder().join(AUTHORITY))?)?;
        Ok(TlsConnector::new(tls.build()?))
    }

    /// For the lab's host name, and every address that a border serves.
    pub(crate) fn write_certificates(&self) -> Result<()> {
        let mut authority = CertificateParams::default();
        authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        let name = format!("Offramp lab {}", self.name());
        authority.distinguished_name.push(DnType::CommonName, name);
        let (authority, key) =
            (CertifiedIssuer::self_signed(authority, KeyPair::generate()?)?, KeyPair::generate()?);
        let services = self.plan().borders.iter().map(|border| border.service);
        let addresses = services.chain([Dual::ANYCAST]).flat_map(Dual::both);
        let names = [HOST.to_owned()].into_iter().chain(addresses.map(|ip| ip.to_string()));
        let mut site = CertificateParams::new(Vec::from_iter(names))?;
        site.distinguished_name.push(DnType::CommonName, HOST);
        let files = [
            (AUTHORITY, authority.pem()),
            (CHAIN, site.signed_by(&key, &authority)?.pem()),
            (KEY, key.serialize_pem()),
        ];
        files.into_iter().try_for_each(|(name, pem)| Ok(fs::write(self.folder().join(name), pem)?))
    }
}
