//! A site's keys and their chains, put together from PEM files that hold them in any order.

use std::fs;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use offramp_config::pem::{self, Block};
use offramp_config::{HostPattern, Problem, Site};
use s2n_tls::cert_chain::{self, CertificateChain};
use x509_parser::certificate::{Validity, X509Certificate};
use x509_parser::extensions::{GeneralName, ParsedExtension};
use x509_parser::prelude::FromDer;
use x509_parser::time::ASN1Time;
use zeroize::Zeroizing;

use super::origin::covers;

/// The files that the config names for one site, or for the admin port.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Files<'a> {
    certificates: Vec<&'a Path>,
    keys: Vec<&'a Path>,
}

/// One key, and its chain.
pub struct Identity {
    pub chain: CertificateChain<'static>,
    pub names: Vec<String>,
    pub validity: Validity,
    file: String,
}

struct Certificate<'a> {
    file: &'a Path,
    der: &'a [u8],
    parsed: X509Certificate<'a>,
}

impl<'a> Files<'a> {
    pub fn new(certificate: Option<&'a Path>, key: Option<&'a Path>) -> Option<Self> {
        Some(Self { certificates: vec![certificate?], keys: Vec::from_iter(key) })
    }

    pub fn of(site: &'a Site) -> Option<Self> {
        let paths = |files: &'a [PathBuf]| Vec::from_iter(files.iter().map(PathBuf::as_path));
        let files = Self { certificates: paths(&site.cert_files), keys: paths(&site.key_files) };
        (!files.certificates.is_empty()).then_some(files)
    }

    pub fn all(&self) -> impl Iterator<Item = &'a Path> {
        self.certificates.iter().chain(&self.keys).copied()
    }

    /// One for each key. Without key files, the keys are beside the certificates.
    pub fn read(&self) -> Result<Vec<Identity>, Problem> {
        self.assemble(&read_blocks(&self.certificates)?, &read_blocks(&self.keys)?)
    }

    fn assemble(
        &self,
        of_certificates: &[(&'a Path, Vec<Block>)],
        of_keys: &[(&'a Path, Vec<Block>)],
    ) -> Result<Vec<Identity>, Problem> {
        let mut certificates = Vec::new();
        for (file, blocks) in of_certificates {
            let found = blocks.iter().filter(|block| block.is_certificate());
            let found = found.map(|block| Certificate::of(file, block)).collect::<Option<Vec<_>>>();
            let is_for_key = self.keys.is_empty() && self.certificates.len() > 1;
            let Some(found) = found.filter(|found| is_for_key || !found.is_empty()) else {
                let cause = format!("{} holds no readable certificate in PEM form", file.display());
                return Err(Problem::new(cause).help("certbot calls it fullchain.pem"));
            };
            certificates.extend(found);
        }
        let sources = if of_keys.is_empty() { of_certificates } else { of_keys };
        let mut keys = Vec::new();
        for (file, blocks) in sources {
            keys.extend(blocks.iter().filter(|block| block.is_key()).map(|key| (*file, key)));
        }
        let keyless = of_keys.iter().find(|(_, blocks)| !blocks.iter().any(Block::is_key));
        if let Some((file, _)) = keyless.or(sources.first().filter(|_| keys.is_empty())) {
            let cause = format!("{} holds no private key in PEM form", file.display());
            let help = "set key_file to the key's file; certbot calls it privkey.pem";
            return Err(Problem::new(cause).help(help));
        }
        let is_alone = keys.len() == 1;
        keys.iter().map(|(file, key)| Identity::of(file, key, &certificates, is_alone)).collect()
    }
}

fn read_blocks<'a>(files: &[&'a Path]) -> Result<Vec<(&'a Path, Vec<Block>)>, Problem> {
    let read = |&file: &&'a Path| match fs::read(file) {
        Ok(bytes) => Ok((file, pem::blocks(&Zeroizing::new(bytes)))),
        Err(error) => Err(Problem::new(format!("could not read {}: {error}", file.display()))
            .help("the node's user must be able to read it")),
    };
    files.iter().map(read).collect()
}

impl<'a> Certificate<'a> {
    fn of(file: &'a Path, block: &'a Block) -> Option<Self> {
        // OpenSSL's trust settings may follow it.
        let bytes = block.der.as_ref()?;
        let (rest, parsed) = X509Certificate::from_der(bytes).ok()?;
        Some(Self { file, der: &bytes[..bytes.len() - rest.len()], parsed })
    }

    /// Itself, and then each one's issuer. With `takes_all`, the others follow, as cross-signed ones must.
    fn chain(&'a self, all: &'a [Self], takes_all: bool) -> Vec<&'a Self> {
        let mut chain = vec![self];
        loop {
            let issuer = chain[chain.len() - 1].parsed.issuer();
            let unused =
                || all.iter().filter(|other| chain.iter().all(|used| used.der != other.der));
            let issuers =
                unused().filter(|other| other.parsed.subject() == issuer && other.parsed.is_ca());
            match issuers.chain(unused().filter(|_| takes_all)).next() {
                Some(next) => chain.push(next),
                None => return chain,
            }
        }
    }
}

impl Identity {
    /// `pem` has chains and their keys. `file` is where it is from.
    pub fn in_pem(file: &Path, pem: &[u8]) -> Result<Vec<Self>, Problem> {
        Files { certificates: vec![file], keys: Vec::new() }
            .assemble(&[(file, pem::blocks(pem))], &[])
    }

    fn of(
        file: &Path,
        key: &Block,
        all: &[Certificate<'_>],
        is_alone: bool,
    ) -> Result<Self, Problem> {
        let file = file.display();
        let Some(der) = key.der.as_ref().filter(|_| !key.label.contains("ENCRYPTED")) else {
            return Err(Problem::new(format!("the key in {file} has a passphrase, or is damaged"))
                .help(format!("remove it: openssl pkey -in {file}")));
        };
        let key = Zeroizing::new(pem::encode(&key.label, der));
        let pair = |leaf: &Certificate<'_>| {
            let links = leaf.chain(all, is_alone).into_iter();
            let links: Vec<u8> =
                links.flat_map(|link| pem::encode("CERTIFICATE", link.der)).collect();
            let mut builder = cert_chain::Builder::new().ok()?;
            builder.load_pem(&links, &key).ok()?;
            Some(Self {
                chain: builder.build().ok()?,
                names: names(&leaf.parsed),
                validity: leaf.parsed.validity().clone(),
                file: leaf.file.display().to_string(),
            })
        };
        all.iter().find_map(pair).ok_or_else(|| {
            let mut files: Vec<_> =
                all.iter().map(|other| other.file.display().to_string()).collect();
            files.dedup();
            Problem::new(format!(
                "the key in {file} does not match the certificate in {}, or is not RSA or ECDSA",
                files.join(" or ")
            ))
            .help("give the certificate that was issued for this key")
        })
    }

    pub fn covers(&self, host: &str) -> bool {
        self.names.iter().any(|name| covers(name, host))
    }

    /// What clients of these hosts would complain of today.
    pub fn complaints(&self, hosts: &[HostPattern]) -> Vec<Problem> {
        let Validity { not_before, not_after } = self.validity;
        let complaint =
            |what: String| Problem::new(format!("the certificate in {} {what}", self.file));
        let mut complaints = Vec::new();
        if not_after < ASN1Time::now() {
            complaints.push(complaint(format!("expired on {not_after}")).help("renew it"));
        } else if not_before > ASN1Time::now() {
            let early = complaint(format!("is not valid before {not_before}"));
            complaints.push(early.help("check this host's clock"));
        }
        for host in hosts {
            if let HostPattern::Exact(host) = host
                && !(host.starts_with('[') || host.parse::<IpAddr>().is_ok() || self.covers(host))
            {
                let what =
                    format!("does not match the host {host}: it is for {}", self.names.join(", "));
                complaints.push(complaint(what).help("get one that has this name too"));
            }
        }
        complaints
    }
}

fn names(certificate: &X509Certificate<'_>) -> Vec<String> {
    let mut names = Vec::new();
    for alternatives in certificate.subject_alternative_name().ok().flatten().iter() {
        for name in &alternatives.value.general_names {
            if let GeneralName::DNSName(name) = name {
                names.push(name.to_lowercase());
            }
        }
    }
    if names.is_empty() {
        let common = certificate.subject().iter_common_name();
        names.extend(common.filter_map(|name| Some(name.as_str().ok()?.to_lowercase())));
    }
    names
}

/// The first name of a PEM file's first certificate, one that is no authority's if there is such.
pub fn first_name(file: &[u8]) -> Option<String> {
    let blocks = pem::blocks(file);
    let all = blocks.iter().filter_map(|block| Certificate::of(Path::new(""), block));
    let leaf = all.min_by_key(|certificate| certificate.parsed.is_ca())?;
    names(&leaf.parsed).into_iter().next()
}

/// When the certificate in a PEM file expires. `None` if it cannot be served with the key beside it.
pub fn expiry(file: &[u8]) -> Option<SystemTime> {
    let identities = Identity::in_pem(Path::new(""), file).ok()?;
    Some(identities.first()?.validity.not_after.to_datetime().into())
}

/// The authority key identifier of a PEM file's first certificate, and its serial number as DER has it.
pub fn issuer_key_and_serial(file: &[u8]) -> Option<(Vec<u8>, Vec<u8>)> {
    let blocks = pem::blocks(file);
    let first = blocks.iter().find_map(|block| Certificate::of(Path::new(""), block))?;
    let key = first.parsed.iter_extensions().find_map(|extension| {
        match extension.parsed_extension() {
            ParsedExtension::AuthorityKeyIdentifier(authority) => authority.key_identifier.as_ref(),
            _ => None,
        }
    })?;
    Some((key.0.into(), first.parsed.raw_serial().into()))
}
