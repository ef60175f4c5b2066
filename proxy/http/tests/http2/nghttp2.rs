//! nghttp2's HPACK encoder and decoder, behind safe functions.
#![allow(unsafe_code)]

use std::{ptr, slice};

use libnghttp2_sys as sys;

pub type List = Vec<(Vec<u8>, Vec<u8>)>;

pub struct Inflater(*mut sys::nghttp2_hd_inflater);

impl Inflater {
    pub fn new() -> Self {
        let mut raw = ptr::null_mut();
        // SAFETY: `raw` is a place for one pointer.
        assert_eq!(unsafe { sys::nghttp2_hd_inflate_new(&mut raw) }, 0);
        Self(raw)
    }

    /// As when it has sent `SETTINGS_HEADER_TABLE_SIZE`.
    pub fn allow(&mut self, size: usize) {
        // SAFETY: the inflater lives until `drop`.
        assert_eq!(unsafe { sys::nghttp2_hd_inflate_change_table_size(self.0, size) }, 0);
    }

    /// Gives each name and value to `take`, and returns whether the block is valid.
    pub fn decode(&mut self, mut block: &[u8], mut take: impl FnMut(&[u8], &[u8])) -> bool {
        loop {
            let mut field = field(&[], &[]);
            let mut flags = 0;
            // SAFETY: the inflater lives until `drop`, and it only reads the bytes of `block`.
            let used = unsafe {
                sys::nghttp2_hd_inflate_hd3(
                    self.0,
                    &mut field,
                    &mut flags,
                    block.as_ptr(),
                    block.len(),
                    1,
                )
            };
            let Ok(used) = usize::try_from(used) else { return false };
            block = &block[used..];
            if flags as u32 & sys::NGHTTP2_HD_INFLATE_EMIT != 0 {
                // SAFETY: an emitted field points into the block or the inflater, never at null, and
                // stays until the next call.
                let (name, value) = unsafe {
                    (
                        slice::from_raw_parts(field.name, field.namelen),
                        slice::from_raw_parts(field.value, field.valuelen),
                    )
                };
                take(name, value);
            }
            if flags as u32 & sys::NGHTTP2_HD_INFLATE_FINAL != 0 {
                // SAFETY: the inflater lives until `drop`.
                unsafe { sys::nghttp2_hd_inflate_end_headers(self.0) };
                return true;
            }
        }
    }

    pub fn list(&mut self, block: &[u8]) -> Option<List> {
        let mut list = List::new();
        self.decode(block, |name, value| list.push((name.into(), value.into()))).then_some(list)
    }
}

impl Drop for Inflater {
    fn drop(&mut self) {
        // SAFETY: this is its only owner.
        unsafe { sys::nghttp2_hd_inflate_del(self.0) }
    }
}

pub struct Deflater(*mut sys::nghttp2_hd_deflater);

impl Deflater {
    pub fn new() -> Self {
        let mut raw = ptr::null_mut();
        // SAFETY: `raw` is a place for one pointer.
        assert_eq!(unsafe { sys::nghttp2_hd_deflate_new(&mut raw, 4096) }, 0);
        Self(raw)
    }

    /// Its next block begins with the change.
    pub fn resize(&mut self, size: usize) {
        // SAFETY: the deflater lives until `drop`.
        assert_eq!(unsafe { sys::nghttp2_hd_deflate_change_table_size(self.0, size) }, 0);
    }

    pub fn encode(&mut self, list: &List) -> Vec<u8> {
        let fields = Vec::from_iter(list.iter().map(|(name, value)| field(name, value)));
        // SAFETY: the deflater lives until `drop`, and `fields` has this length.
        let bound = unsafe { sys::nghttp2_hd_deflate_bound(self.0, fields.as_ptr(), fields.len()) };
        let mut block = vec![0; bound];
        // SAFETY: `block` has room for `bound` bytes. The fields point into `list`, and are only read.
        let len = unsafe {
            sys::nghttp2_hd_deflate_hd2(
                self.0,
                block.as_mut_ptr(),
                bound,
                fields.as_ptr(),
                fields.len(),
            )
        };
        block.truncate(usize::try_from(len).expect("room for the block"));
        block
    }
}

impl Drop for Deflater {
    fn drop(&mut self) {
        // SAFETY: this is its only owner.
        unsafe { sys::nghttp2_hd_deflate_del(self.0) }
    }
}

fn field(name: &[u8], value: &[u8]) -> sys::nghttp2_nv {
    sys::nghttp2_nv {
        name: name.as_ptr().cast_mut(),
        value: value.as_ptr().cast_mut(),
        namelen: name.len(),
        valuelen: value.len(),
        flags: 0,
    }
}
