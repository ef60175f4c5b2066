//! Finds the blocks of a PEM file, whatever stands around them (RFC 7468, 2).

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use encoding_rs::UTF_8;
use zeroize::Zeroizing;

pub struct Block {
    pub label: String,
    /// `None` if it is not base64, as with the header lines of an encrypted key.
    pub der: Option<Zeroizing<Vec<u8>>>,
}

pub fn blocks(file: &[u8]) -> Vec<Block> {
    let text = Zeroizing::new(UTF_8.decode(file).0.into_owned());
    let block = |rest: &str| {
        let (label, rest) = rest.split_once("-----")?;
        let (content, _) = rest.split_once("-----END ")?;
        let mut digits = Zeroizing::new(content.to_owned());
        digits.retain(|digit| !digit.is_whitespace());
        Some(Block { label: label.into(), der: STANDARD.decode(&*digits).ok().map(Zeroizing::new) })
    };
    text.split("-----BEGIN ").skip(1).filter_map(block).collect()
}

/// One block, as the strictest reader wants it.
pub fn encode(label: &str, der: &[u8]) -> Vec<u8> {
    let mut pem = Vec::with_capacity(2 * der.len() + 128);
    pem.extend(format!("-----BEGIN {label}-----\n").bytes());
    for line in der.chunks(48) {
        pem.extend(Zeroizing::new(STANDARD.encode(line)).bytes().chain(*b"\n"));
    }
    pem.extend(format!("-----END {label}-----\n").bytes());
    pem
}

impl Block {
    pub fn is_key(&self) -> bool {
        self.label.ends_with("PRIVATE KEY")
    }

    pub fn is_certificate(&self) -> bool {
        matches!(&*self.label, "CERTIFICATE" | "X509 CERTIFICATE" | "TRUSTED CERTIFICATE")
    }
}

/// The file's certificates, and nothing else.
pub fn certificates(file: &[u8]) -> Vec<u8> {
    let certificates = blocks(file).into_iter().filter(Block::is_certificate);
    certificates.filter_map(|block| Some(encode("CERTIFICATE", &block.der?))).flatten().collect()
}
