//! The fields in which origins look for what only a proxy can know: the client's address and login, and
//! the host, scheme and prefix that it has asked for. Those that a node writes itself have a [`Name`].

use crate::Name;
use crate::fields::strip_start;

/// Each stands for itself, and for all that begin with it.
const FAMILIES: [&str; 9] = [
    "cf-connecting-",
    "forwarded-",
    "ssl-client-",
    "x-auth-request-",
    "x-client-cert",
    "x-forwarded",
    "x-original-forwarded",
    "x-remote-",
    "x-ssl-",
];

const CLAIMS: [&str; 53] = [
    "akamai-client-ip",
    "cf-pseudo-ipv4",
    "cf-visitor",
    "client-cert",
    "client-cert-chain",
    "client-ip",
    "cloudfront-forwarded-proto",
    "cloudfront-viewer-address",
    "fastly-client-ip",
    "fastly-ssl",
    "fly-client-ip",
    "front-end-https",
    "incap-client-ip",
    "proxy-client-ip",
    "remote-addr",
    "remote-host",
    "remote-user",
    "script-name",
    "true-client-ip",
    "wl-proxy-client-ip",
    "wl-proxy-ssl",
    "x-appengine-user-ip",
    "x-arr-clientcert",
    "x-arr-ssl",
    "x-azure-clientip",
    "x-azure-socketip",
    "x-client-ip",
    "x-cluster-client-ip",
    "x-envoy-external-address",
    "x-envoy-original-host",
    "x-envoy-original-path",
    "x-host",
    "x-http-host-override",
    "x-https",
    "x-ingress-path",
    "x-original-for",
    "x-original-host",
    "x-original-prefix",
    "x-original-proto",
    "x-original-remote-addr",
    "x-original-uri",
    "x-original-url",
    "x-originating-ip",
    "x-proxyuser-ip",
    "x-real-host",
    "x-real-ip",
    "x-real-port",
    "x-rewrite-url",
    "x-scheme",
    "x-script-name",
    "x-sucuri-clientip",
    "x-true-client-ip",
    "x-url-scheme",
];

const METHOD_OVERRIDES: [&str; 3] =
    ["x-http-method", "x-http-method-override", "x-method-override"];

/// For each first letter, a bit for each length below 32 that one of these names can have.
pub(crate) const LENGTHS: [u32; 32] = {
    const fn marked(mut lengths: [u32; 32], names: &[&str], mask: u32) -> [u32; 32] {
        let [name, rest @ ..] = names else { return lengths };
        lengths[name.as_bytes()[0] as usize % 32] |= mask << name.len();
        marked(lengths, rest, mask)
    }
    marked(marked(marked([0; 32], &CLAIMS, 1), &METHOD_OVERRIDES, 1), &FAMILIES, u32::MAX)
};

/// For a name that is not otherwise known. CGI reads `X_Real_IP` as `X-Real-IP`, and PHP `X.Real.IP` too.
pub(crate) fn kind_of(name: &[u8]) -> Name {
    let plain =
        |byte: &u8| if byte.is_ascii_alphanumeric() { byte.to_ascii_lowercase() } else { b'-' };
    // A browser's own fields come with each request, and nothing above begins as they do.
    if strip_start(name, b"sec-").is_some() {
        return Name::Other;
    }
    let begins = |known: &&str| {
        name.get(..known.len()).is_some_and(|start| start.iter().map(plain).eq(known.bytes()))
    };
    let is = |known: &&str| known.len() == name.len() && begins(known);
    if CLAIMS.iter().any(is) || FAMILIES.iter().any(begins) {
        Name::OtherClaim
    } else if METHOD_OVERRIDES.iter().any(is) {
        Name::MethodOverride
    } else {
        Name::Other
    }
}
