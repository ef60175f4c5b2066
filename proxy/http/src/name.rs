//! The fields that a node knows by name. Each is recognised once, when its head is parsed.

use crate::claims;

macro_rules! names {
    ($($name:ident $lower:literal $usual:literal $index:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Name {
            $($name,)*
            /// Any other field in which a proxy tells of its client.
            OtherClaim,
            /// Any that asks the origin to take the request for one of another method.
            MethodOverride,
            Other,
        }

        impl Name {
            pub(crate) fn of_lower_case(name: &[u8]) -> Self {
                match name {
                    $($lower => Self::$name,)*
                    _ if may_be_among(&claims::LENGTHS, name) => claims::kind_of(name),
                    _ => Self::Other,
                }
            }

            /// As a node spells a field that it adds over HTTP/1.1.
            pub fn spelling(self) -> &'static str {
                match self {
                    $(Self::$name => $usual,)*
                    Self::OtherClaim | Self::MethodOverride | Self::Other => "",
                }
            }

            /// Its place in HPACK's static table, or 0 (RFC 7541, appendix A).
            pub(crate) fn static_index(self) -> usize {
                match self {
                    $(Self::$name => $index,)*
                    Self::OtherClaim | Self::MethodOverride | Self::Other => 0,
                }
            }
        }

        /// For each first letter, a bit for each length that a known name with it has.
        const LENGTHS: [u32; 32] = {
            let mut lengths = claims::LENGTHS;
            $(lengths[$lower[0] as usize % 32] |= 1 << $lower.len();)*
            lengths
        };

        #[cfg(test)]
        pub(crate) const KNOWN: &[Name] = &[$(Name::$name,)*];
    };
}

names! {
    AcceptEncoding b"accept-encoding" "Accept-Encoding" 16,
    AcceptRanges b"accept-ranges" "Accept-Ranges" 18,
    Age b"age" "Age" 21,
    Allow b"allow" "Allow" 22,
    Authorization b"authorization" "Authorization" 23,
    CacheControl b"cache-control" "Cache-Control" 24,
    // Scripts written against the first release look for it in lower case.
    CacheStatus b"cache-status" "cache-status" 0,
    CdnCacheControl b"cdn-cache-control" "CDN-Cache-Control" 0,
    Connection b"connection" "Connection" 0,
    ContentEncoding b"content-encoding" "Content-Encoding" 26,
    ContentLanguage b"content-language" "Content-Language" 27,
    ContentLength b"content-length" "Content-Length" 28,
    ContentLocation b"content-location" "Content-Location" 29,
    ContentRange b"content-range" "Content-Range" 30,
    ContentType b"content-type" "Content-Type" 31,
    Cookie b"cookie" "Cookie" 32,
    Date b"date" "Date" 33,
    Etag b"etag" "ETag" 34,
    Expect b"expect" "Expect" 35,
    Expires b"expires" "Expires" 36,
    Forwarded b"forwarded" "Forwarded" 0,
    Host b"host" "Host" 38,
    IfMatch b"if-match" "If-Match" 39,
    IfModifiedSince b"if-modified-since" "If-Modified-Since" 40,
    IfNoneMatch b"if-none-match" "If-None-Match" 41,
    IfRange b"if-range" "If-Range" 42,
    IfUnmodifiedSince b"if-unmodified-since" "If-Unmodified-Since" 43,
    KeepAlive b"keep-alive" "Keep-Alive" 0,
    LastModified b"last-modified" "Last-Modified" 44,
    Location b"location" "Location" 46,
    MaxForwards b"max-forwards" "Max-Forwards" 47,
    Pragma b"pragma" "Pragma" 0,
    Proxy b"proxy" "Proxy" 0,
    ProxyAuthenticate b"proxy-authenticate" "Proxy-Authenticate" 48,
    ProxyAuthenticationInfo b"proxy-authentication-info" "Proxy-Authentication-Info" 0,
    ProxyAuthorization b"proxy-authorization" "Proxy-Authorization" 49,
    ProxyConnection b"proxy-connection" "Proxy-Connection" 0,
    Range b"range" "Range" 50,
    Referer b"referer" "Referer" 51,
    Server b"server" "Server" 54,
    SetCookie b"set-cookie" "Set-Cookie" 55,
    Te b"te" "TE" 0,
    Trailer b"trailer" "Trailer" 0,
    TransferEncoding b"transfer-encoding" "Transfer-Encoding" 57,
    Upgrade b"upgrade" "Upgrade" 0,
    UserAgent b"user-agent" "User-Agent" 58,
    Vary b"vary" "Vary" 59,
    Via b"via" "Via" 60,
    XForwardedFor b"x-forwarded-for" "X-Forwarded-For" 0,
    XForwardedProto b"x-forwarded-proto" "X-Forwarded-Proto" 0,
}

/// The last bit of `lengths` stands for all longer names too.
#[inline]
fn may_be_among(lengths: &[u32; 32], name: &[u8]) -> bool {
    name.first()
        .is_some_and(|first| lengths[usize::from(first % 32)] >> name.len().min(31) & 1 == 1)
}

impl Name {
    /// In any letter case.
    #[inline]
    pub fn of(name: &[u8]) -> Self {
        if !may_be_among(&LENGTHS, name) {
            return Self::Other;
        }
        if name.len() >= 32 {
            return claims::kind_of(name);
        }
        let lower = &mut [0; 32][..name.len()];
        for (slot, byte) in lower.iter_mut().zip(name) {
            *slot = byte.to_ascii_lowercase();
        }
        Self::of_lower_case(lower)
    }
}

/// A set of names.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Names(u64);

const _: () = assert!((Name::Other as u32) < u64::BITS);

impl Names {
    /// These describe one connection (RFC 9110, 7.6.1).
    pub const HOP_BY_HOP: Self = Self::of(&[
        Name::Connection,
        Name::KeepAlive,
        Name::ProxyAuthenticate,
        Name::ProxyAuthenticationInfo,
        Name::ProxyAuthorization,
        Name::ProxyConnection,
        Name::Te,
        Name::TransferEncoding,
        Name::Upgrade,
    ]);

    pub const fn of(names: &[Name]) -> Self {
        match names {
            [] => Self(0),
            [first, rest @ ..] => Self::of(rest).with(*first),
        }
    }

    #[must_use]
    pub const fn with(self, name: Name) -> Self {
        Self(self.0 | 1 << name as u32)
    }

    #[must_use]
    pub const fn and(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    #[must_use]
    pub const fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    pub const fn contains(self, name: Name) -> bool {
        self.0 & 1 << name as u32 != 0
    }

    pub const fn overlaps(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_name_is_found_by_its_spelling() {
        for name in KNOWN {
            assert_eq!(Name::of(name.spelling().as_bytes()), *name);
        }
        let others =
            ["X_Forwarded_For", "x-real-ip", "X-Real", "x"].map(str::as_bytes).map(Name::of);
        assert_eq!(others, [Name::OtherClaim, Name::OtherClaim, Name::Other, Name::Other]);
    }
}
