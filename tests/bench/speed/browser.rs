//! The fields that Chromium 156 sends for an image on a page of the same site, in its order.

pub const HOST: &str = "lab.example";
pub const REFERER: &str = "https://lab.example/articles/index.html";
pub const USER_AGENT: &str = "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 \
                              (KHTML, like Gecko) Chrome/156.0.0.0 Safari/537.36";

const FIELDS: [(&str, &str); 11] = [
    ("sec-ch-ua-platform", "\"Linux\""),
    ("User-Agent", USER_AGENT),
    ("sec-ch-ua", "\"Not:A-Brand\";v=\"8\", \"Chromium\";v=\"156\""),
    ("sec-ch-ua-mobile", "?0"),
    ("Accept", "image/jxl,image/avif,image/webp,image/apng,image/svg+xml,image/*,*/*;q=0.8"),
    ("Sec-Fetch-Site", "same-origin"),
    ("Sec-Fetch-Mode", "no-cors"),
    ("Sec-Fetch-Dest", "image"),
    ("Referer", REFERER),
    ("Accept-Encoding", "gzip, deflate, br, zstd"),
    ("Accept-Language", "en-US,en;q=0.9"),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    /// HTTP/1.1.
    Plain,
    /// HTTP/1.1 over TLS.
    Tls,
    /// HTTP/2 over TLS.
    Http2,
}

impl Protocol {
    pub fn url(self, path: &str) -> String {
        format!("{}://{HOST}{path}", if self == Self::Plain { "http" } else { "https" })
    }

    pub fn alpn(self) -> &'static str {
        if self == Self::Http2 { "h2" } else { "http/1.1" }
    }

    /// Each as `Name: value`. The host is not among them.
    pub fn fields(self) -> Vec<String> {
        let mut fields = Vec::from(FIELDS.map(|(name, value)| format!("{name}: {value}")));
        match self {
            Self::Http2 => fields.push("priority: u=2, i".into()),
            _ => fields.insert(0, "Connection: keep-alive".into()),
        }
        fields
    }
}
