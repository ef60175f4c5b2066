//! Turns a recording into requests for the lab's objects, and picks the hot ones. No I/O.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use rand::SeedableRng;
use rand::seq::SliceRandom;
use rand_pcg::Pcg64Mcg;

use super::{Recording, Skipped};
use crate::client::HOST;

#[derive(Debug, PartialEq)]
pub(super) struct Object {
    pub host: String,
    pub path: String,
    pub bytes: u64,
    /// The entry has it before the load.
    pub is_hot: bool,
}

impl Object {
    pub fn url(&self) -> String {
        format!("https://{}{}", self.host, self.path)
    }
}

#[derive(Debug)]
pub struct Page {
    pub name: String,
    pub skipped: Vec<Skipped>,
    pub(super) objects: Vec<Object>,
    /// Each request's start in milliseconds, and its index in `objects`.
    requests: Vec<(f64, usize)>,
}

impl Page {
    pub fn new(name: String, recording: Recording, seed: u64) -> Self {
        let mut hosts = HashMap::new();
        let mut known = HashMap::new();
        let mut objects = Vec::new();
        let mut requests = Vec::new();
        for entry in &recording.entries {
            let next_host = hosts.len() + 1;
            let host = *hosts.entry(&entry.host).or_insert(next_host);
            // A lab object has one size, so a URL that came in two sizes is two objects.
            let index = *known.entry((host, &entry.object, entry.bytes)).or_insert(objects.len());
            if index == objects.len() {
                objects.push(Object {
                    host: format!("host{host}.{HOST}"),
                    path: format!("/objects/{}/{index}", entry.bytes),
                    bytes: entry.bytes,
                    is_hot: false,
                });
            }
            requests.push((entry.start_ms, index));
        }
        let mut order: Vec<usize> = (0..objects.len()).collect();
        order.shuffle(&mut Pcg64Mcg::seed_from_u64(seed));
        for &index in &order[..order.len() / 2] {
            objects[index].is_hot = true;
        }
        Self { name, skipped: recording.skipped, objects, requests }
    }

    /// In order, each with its start in milliseconds.
    pub(super) fn requests(&self) -> impl ExactSizeIterator<Item = (f64, &Object)> {
        self.requests.iter().map(|&(start_ms, index)| (start_ms, &self.objects[index]))
    }

    pub(super) fn hosts(&self) -> BTreeSet<&str> {
        self.objects.iter().map(|object| object.host.as_str()).collect()
    }

    pub(super) fn hot_objects(&self) -> Vec<&Object> {
        self.objects.iter().filter(|object| object.is_hot).collect()
    }

    pub(super) fn hot_bytes(&self) -> u64 {
        self.requests().filter(|(_, object)| object.is_hot).map(|(_, object)| object.bytes).sum()
    }

    pub(super) fn cold_bytes(&self) -> u64 {
        self.requests().filter(|(_, object)| !object.is_hot).map(|(_, object)| object.bytes).sum()
    }

    pub(super) fn last_start(&self) -> Duration {
        Duration::from_secs_f64(self.requests.last().map_or(0.0, |(start_ms, _)| start_ms / 1e3))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn page(rows: &str, seed: u64) -> Page {
        let table = format!("start_ms,host,object,wire_bytes\n{rows}");
        Page::new("page".into(), Recording::parse(table.as_bytes()).unwrap(), seed)
    }

    #[test]
    fn seed_decides_which_half_is_hot() {
        let rows: String = (0..41).map(|index| format!("{index},a,{index},100\n")).collect();
        assert_eq!(page(&rows, 1).hot_objects().len(), 20);
        assert_eq!(page(&rows, 1).objects, page(&rows, 1).objects);
        assert_ne!(page(&rows, 1).objects, page(&rows, 2).objects);
    }

    #[test]
    fn only_the_same_host_name_and_size_are_one_object() {
        let page = page("0,a,x,10\n1,b,x,10\n2,a,x,10\n3,a,x,20\n4,a,y,10\n", 1);
        let urls: Vec<String> =
            page.requests().map(|(_, object)| format!("{}{}", object.host, object.path)).collect();
        let expected = [
            "host1.lab.example/objects/10/0",
            "host2.lab.example/objects/10/1",
            "host1.lab.example/objects/10/0",
            "host1.lab.example/objects/20/2",
            "host1.lab.example/objects/10/3",
        ];
        assert_eq!(urls, expected);
        assert_eq!(page.hot_bytes() + page.cold_bytes(), 60);
    }
}
