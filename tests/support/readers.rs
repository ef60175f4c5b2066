//! Four ways to read one object of 200 MB. Each checks every byte.

use super::lab::TestLab;

pub const PATH: &str = "/objects/200MB/film";

#[derive(Clone, Copy, Debug)]
pub enum Readers {
    HundredRanges,
    Aria2c,
    /// Thirty viewers, who each ask for the first 4 MB.
    Opening,
    /// Five, who ask for `bytes=0-` and leave after 2 MB.
    Leavers,
}

impl Readers {
    /// From `east`'s clients. Returns how each response was served, where that is known.
    pub fn read(self, lab: &TestLab) -> Vec<String> {
        match self {
            Self::HundredRanges => {
                let mut client = lab.connect("east");
                (0..100)
                    .map(|index| client.get_range(PATH, index * 2_000_000..(index + 1) * 2_000_000))
                    .collect()
            }
            Self::Aria2c => {
                let options =
                    "-q -x8 -s8 --file-allocation=none --header 'Host: lab.example' -o parts";
                lab.shell(
                    "client",
                    &format!("aria2c {options} http://{}{PATH}", lab.service("east", false)),
                );
                assert_eq!(lab.assert_saved("parts", PATH), "");
                Vec::new()
            }
            Self::Opening => {
                (0..30).map(|_| lab.connect("east").get_range(PATH, 0..4_000_000)).collect()
            }
            Self::Leavers => (0..5).map(|_| lab.connect("east").watch(PATH, 2_000_000)).collect(),
        }
    }
}
