//! The HTML pages of the errors that a node answers itself.

use std::collections::BTreeMap;
use std::path::Path;
use std::{fs, io};

use http::StatusCode;
use http::header::{self, HeaderValue};

use super::{Body, Rejection, Request, Response};

const BUILT_IN: &str = "<!DOCTYPE html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
    <meta name=\"viewport\" content=\"width=device-width\">\n<title>{{status}} {{reason}}</title>\n\
    <h1>{{status}} {{reason}}</h1>\n<p>{{message}}</p>\n</html>\n";

/// An operator's pages, by file name without `.html`: `404`, `5xx` or `default`.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Pages(BTreeMap<String, String>);

impl Pages {
    pub fn load(folder: &Path) -> io::Result<Self> {
        let mut pages = BTreeMap::new();
        for file in fs::read_dir(folder)? {
            let file = file?;
            if let Some(name) =
                file.file_name().to_string_lossy().to_ascii_lowercase().strip_suffix(".html")
            {
                let bytes = fs::read(file.path())?;
                let (text, _, is_garbled) = encoding_rs::UTF_8.decode(&bytes);
                if is_garbled {
                    return Err(io::Error::other(format!("{name}.html is not UTF-8")));
                }
                pages.insert(name.to_owned(), text.into_owned());
            }
        }
        Ok(Self(pages))
    }

    pub fn response(
        &self,
        Rejection(status, message): Rejection,
        request: Option<&Request>,
        node: &str,
    ) -> Response {
        let names =
            [status.as_str().to_owned(), format!("{}xx", status.as_u16() / 100), "default".into()];
        let template =
            names.iter().find_map(|name| self.0.get(name)).map_or(BUILT_IN, String::as_str);
        let url = request
            .map(|request| format!("{}{}", request.authority, request.target))
            .unwrap_or_default();
        let values = [
            ("status", status.as_str()),
            ("reason", status.canonical_reason().unwrap_or_default()),
            ("message", message),
            ("node", node),
            ("url", &url),
        ];
        // The client's text comes last, so that no placeholder in it is filled in.
        let page = values.iter().fold(template.to_owned(), |page, (name, value)| {
            page.replace(&format!("{{{{{name}}}}}"), &escape(value))
        });

        let mut response = Response::new(Body::EMPTY);
        *response.status_mut() = status;
        let headers = response.headers_mut();
        headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("text/html; charset=utf-8"));
        headers.insert(header::CONTENT_LENGTH, page.len().into());
        headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
        if status == StatusCode::METHOD_NOT_ALLOWED {
            headers.insert(
                header::ALLOW,
                HeaderValue::from_static("GET, HEAD, POST, PUT, PATCH, DELETE, OPTIONS"),
            );
        }
        *response.body_mut() = Body::Full(page.into());
        response
    }
}

fn escape(text: &str) -> String {
    [('&', "&amp;"), ('<', "&lt;"), ('>', "&gt;"), ('"', "&quot;"), ('\'', "&#39;")]
        .into_iter()
        .fold(text.to_owned(), |text, (special, entity)| text.replace(special, entity))
}
