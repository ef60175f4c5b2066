//! A stored response's fields, kept as each protocol writes them.

use std::sync::{Arc, OnceLock};

use offramp_config::route::FieldRules;

use crate::response::Syntax;
use crate::{Fields, Name, Names};

/// These describe a body, so a 304 goes without them.
pub(crate) const OF_CONTENT: Names = Names::of(&[
    Name::ContentEncoding,
    Name::ContentLanguage,
    Name::ContentLength,
    Name::ContentRange,
    Name::ContentType,
]);
/// A [`crate::View`] supplies these.
const PER_USE: Names = Names::of(&[Name::Age, Name::ContentLength]);

/// A stored response's fields. Each protocol's form of them is made once, at its first use.
#[derive(Debug)]
pub struct Template {
    fields: Fields,
    whole: Forms,
    /// Without what the first rules to use it drop, and their [`FieldRules::drop_id`].
    trimmed: OnceLock<Box<(u64, Forms)>>,
}

type Forms = [OnceLock<Encoded>; 2];

#[derive(Debug)]
struct Encoded {
    /// Those [`OF_CONTENT`] come last.
    bytes: Box<[u8]>,
    content_at: usize,
}

impl Template {
    pub fn new(fields: &Fields) -> Arc<Self> {
        let fields = fields.iter().collect();
        Arc::new(Self { fields, whole: Forms::default(), trimmed: OnceLock::new() })
    }

    #[inline]
    pub fn fields(&self) -> &Fields {
        &self.fields
    }

    /// The memory that it holds once both protocols have used it.
    pub fn footprint(&self) -> usize {
        size_of::<Self>() + 3 * self.fields.footprint()
    }

    /// All but those [`PER_USE`], and those that `rules` drop.
    #[inline]
    pub(crate) fn write<S: Syntax>(
        &self,
        out: &mut Vec<u8>,
        has_content: bool,
        rules: Option<&FieldRules>,
    ) {
        let stays = |name: &[u8]| rules.is_none_or(|rules| !rules.drops(name));
        match self.forms(rules) {
            Some(forms) => {
                let Encoded { bytes, content_at } =
                    forms[S::FORM].get_or_init(|| self.encode::<S>(stays));
                out.extend_from_slice(if has_content { bytes } else { &bytes[..*content_at] });
            }
            None => {
                self.write_group::<S>(out, false, stays);
                if has_content {
                    self.write_group::<S>(out, true, stays);
                }
            }
        }
    }

    /// `None` if other rules have come first, as before a change of the config.
    #[inline]
    fn forms(&self, rules: Option<&FieldRules>) -> Option<&Forms> {
        let Some(id) = rules.and_then(FieldRules::drop_id) else { return Some(&self.whole) };
        let (first, forms) = &**self.trimmed.get_or_init(|| (id, Forms::default()).into());
        (*first == id).then_some(forms)
    }

    fn encode<S: Syntax>(&self, stays: impl Fn(&[u8]) -> bool) -> Encoded {
        let mut bytes = Vec::new();
        self.write_group::<S>(&mut bytes, false, &stays);
        let content_at = bytes.len();
        self.write_group::<S>(&mut bytes, true, &stays);
        Encoded { bytes: bytes.into(), content_at }
    }

    fn write_group<S: Syntax>(
        &self,
        out: &mut Vec<u8>,
        of_content: bool,
        stays: impl Fn(&[u8]) -> bool,
    ) {
        for field in self.fields.iter().filter(|field| !PER_USE.contains(field.name)) {
            if OF_CONTENT.contains(field.name) == of_content && stays(field.spelling) {
                S::write(out, field);
            }
        }
    }
}

impl PartialEq for Template {
    fn eq(&self, other: &Self) -> bool {
        self.fields == other.fields
    }
}
