//! The templates of the error pages that a node answers with itself.

use std::collections::BTreeMap;
use std::path::Path;
use std::{fs, io};

use http::StatusCode;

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

    pub fn template(&self, status: StatusCode) -> &str {
        let names =
            [status.as_str().to_owned(), format!("{}xx", status.as_u16() / 100), "default".into()];
        names.iter().find_map(|name| self.0.get(name)).map_or(BUILT_IN, String::as_str)
    }
}
