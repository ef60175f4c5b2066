//! Reads key files and token files. A comment in one is never a secret.

use std::path::Path;

use encoding_rs::UTF_8;

use crate::text::{self, Decoded, List, before_comment};
use crate::{Problem, Secret};

/// For the cluster's secret, and as long as HS256's hash (RFC 7518, 3.2).
pub const MIN_SECRET_LEN: usize = 32;
/// A lone word of this length comes from a password generator, even if it begins with `#`.
const GENERATED_LEN: usize = 16;
/// Other formats begin their comments and rulers with these.
const FOREIGN_MARKS: [&str; 5] = [";", "//", "/*", "--", "=="];

/// The cluster's secret: a binary file, or the lines of a text, as `base64` wraps a long one.
pub fn read_key(file: &Path) -> Result<Secret, Problem> {
    let secret = read_single(file)?;
    match secret.0.len() {
        MIN_SECRET_LEN.. => Ok(secret),
        len => Err(unfit(file, &format!("holds {len} bytes, and needs {MIN_SECRET_LEN} or more"))),
    }
}

/// A token is sent in a header field, so it is one line.
pub fn read_token(file: &Path) -> Result<Secret, Problem> {
    let token = read_single(file)?;
    text::check_is_text(file.display(), &text::decode(&token.0).text)?;
    if token.0.iter().any(|byte| byte.is_ascii_control() && *byte != b'\t') {
        let cause = format!("{} holds more than one line of UTF-8 text", file.display());
        return Err(
            Problem::new(cause).help("leave the token alone on a line; a comment starts with #")
        );
    }
    Ok(token)
}

/// One secret from each line.
pub fn read_each(file: &Path, min_len: usize) -> Result<Vec<Secret>, Problem> {
    let list = List::read(file).map_err(|problem| match problem.help {
        Some(_) => problem,
        None => problem.help(how_to_make(file)),
    })?;
    let secret = |(number, line): (usize, &str)| {
        let is_random = line.len() >= MIN_SECRET_LEN && !line.contains(char::is_whitespace);
        if before_comment(line) != line {
            Err(doubtful_mark(file, number))
        } else if !is_random && FOREIGN_MARKS.iter().any(|mark| line.starts_with(mark)) {
            let cause = "this looks like a comment, and would be a secret";
            Err(list.problem(number, cause).help("start a comment with #"))
        } else if line.len() < min_len {
            let cause = format!("this secret has under {min_len} bytes");
            Err(list.problem(number, cause).help(how_to_make(file)))
        } else {
            Ok(Secret(line.into()))
        }
    };
    match list.entries(before_clear_comment)? {
        none if none.is_empty() => Err(no_secret(file)),
        entries => entries.into_iter().map(secret).collect(),
    }
}

/// Cuts `secret # comment`, and leaves `secret #word`, which may be one phrase.
fn before_clear_comment(line: &str) -> &str {
    let before = before_comment(line);
    let comment = line[before.len()..].trim_start_matches('#');
    if comment.chars().next().is_none_or(char::is_whitespace) { before } else { line }
}

/// The secret of a file that holds only one.
fn read_single(file: &Path) -> Result<Secret, Problem> {
    let bytes = std::fs::read(file)
        .map_err(|error| Problem::unreadable(file, error).help(how_to_make(file)))?;
    let Decoded { text, encoding, has_errors } = text::decode(&bytes);
    let lines = Vec::from_iter(text::lines(&text));
    let is_binary = text
        .contains(|letter: char| letter.is_ascii_control() && !letter.is_whitespace())
        || lines.iter().any(|(_, line)| line.contains(char::REPLACEMENT_CHARACTER));
    let whole = if has_errors && encoding == UTF_8 { &bytes } else { text.as_bytes() }.trim_ascii();
    let is_generated = whole.len() >= GENERATED_LEN
        && !whole.starts_with(b"##")
        && !whole.iter().any(u8::is_ascii_whitespace)
        && !text.trim().contains(char::is_whitespace);
    // Random bytes have no lines, and a `#` among them begins no comment.
    if is_binary || (lines.is_empty() && is_generated) {
        return Ok(Secret(whole.into()));
    }
    if let Some((number, _)) = lines.iter().find(|(_, line)| before_comment(line) != *line) {
        return Err(doubtful_mark(file, *number));
    }
    match Vec::from_iter(lines.iter().map(|(_, line)| *line)).join("\n") {
        none if none.is_empty() => Err(no_secret(file)),
        secret => Ok(Secret(secret.into())),
    }
}

fn doubtful_mark(file: &Path, line: usize) -> Problem {
    let cause = "the # may begin a comment, or be part of the secret";
    Problem::new(format!("{}, line {line}: {cause}", file.display()))
        .help("put a comment on a line of its own, and use a secret with no space before a #")
}

fn no_secret(file: &Path) -> Problem {
    unfit(file, "is empty, or has only comments, which start with #")
}

fn unfit(file: &Path, cause: &str) -> Problem {
    Problem::new(format!("{} {cause}", file.display())).help(how_to_make(file))
}

fn how_to_make(file: &Path) -> String {
    format!("make one with: head -c 32 /dev/urandom | base64 > {}", file.display())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::text::tests::as_saved;

    const KEY: &str = "p4Jx#0123456789abcdef0123456789abcdef=";

    fn read<T>(
        reader: impl Fn(&Path) -> Result<T, Problem>,
        bytes: impl AsRef<[u8]>,
    ) -> Result<T, String> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, bytes).unwrap();
        reader(file.path()).map_err(|problem| problem.cause)
    }

    fn each(file: &Path) -> Result<Vec<Secret>, Problem> {
        read_each(file, 1)
    }

    #[test]
    fn comments_and_blank_lines_change_no_secret() {
        let latin = [b"# cl\xe9\n", KEY.as_bytes()].concat();
        for bytes in as_saved(&format!("# clé\n\n  {KEY} \n#\n#{KEY}\n")).iter().chain([&latin]) {
            assert_eq!(read(read_key, bytes).unwrap().0, KEY.as_bytes());
            assert_eq!(read(read_token, bytes).unwrap().0, KEY.as_bytes());
            assert_eq!(read(each, bytes).unwrap(), [Secret(KEY.into())]);
        }
        let secrets = read(each, "open sesame # current\nold\t#\n").unwrap();
        assert_eq!(secrets, ["open sesame", "old"].map(|secret| Secret(secret.into())));
    }

    #[test]
    fn binary_wrapped_and_one_line_keys_are_read_whole() {
        let tail = KEY.as_bytes();
        for head in [&b"#\x01\n"[..], b"\x80\r\n# a\n", b"#\xe9", b"#", b"first line\n", b"a b "] {
            let key = [head, tail].concat();
            assert_eq!(read(read_key, [&key[..], b"\n"].concat()).unwrap().0, key);
        }
    }

    #[test]
    fn file_with_no_clear_secret_is_refused() {
        for only_comments in
            ["", "#", "#todo\n", "# put the secret of the whole cluster here\n", &"#".repeat(40)]
        {
            let causes = [
                read(read_key, only_comments).unwrap_err(),
                read(read_token, only_comments).unwrap_err(),
                read(each, only_comments).unwrap_err(),
            ];
            assert!(causes.iter().all(|cause| cause.contains("only comments")), "{causes:?}");
        }
        for (cause, expected) in [
            (read(read_key, format!("short\n# {KEY}")).unwrap_err(), "holds 5 bytes"),
            (read(read_key, format!("{KEY} # ours")).unwrap_err(), "line 1: the # may begin"),
            (read(read_token, "one\ntwo").unwrap_err(), "more than one line"),
            (read(read_token, "o\0n\0e\0").unwrap_err(), "UTF-16 with no byte-order mark"),
            (read(each, format!("#{KEY}")).unwrap_err(), "only comments"),
            (read(each, "one\nhorse #7").unwrap_err(), "line 2: the # may begin"),
            (read(each, "// current\none").unwrap_err(), "line 1: this looks like a comment"),
            (read(each, "one\n;old").unwrap_err(), "line 2: this looks like a comment"),
            (read(each, b"s\xe9same").unwrap_err(), "line 1: this is not UTF-8"),
        ] {
            assert!(cause.contains(expected), "{cause}");
        }
    }
}
