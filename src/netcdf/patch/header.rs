//! Finds the messages of an object's header, and an attribute's value.

use hdf5_reader::checksum::jenkins_lookup3;

use super::blocks::{Block, Blocks, CHECKSUM_BYTES, Found, unexpected};
use super::trees::btree_2;

/// The types of messages.
pub const EXTERNAL_FILES: u64 = 0x07;
pub const LAYOUT: u64 = 0x08;
const ATTRIBUTE: u64 = 0x0c;
const CONTINUATION: u64 = 0x10;
const ATTRIBUTE_INFO: u64 = 0x15;
pub const FILE_SPACE: u64 = 0x17;

/// The flag of a message that is kept elsewhere, for several objects.
const SHARED: u64 = 2;

pub struct Header(Vec<(u64, Block)>);

impl Header {
    /// Shared messages are left out.
    pub fn at(blocks: &Blocks, place: u64) -> Found<Self> {
        let mut start = blocks.plain(place, 16, b"")?;
        let is_old = start.take(4)? != b"OHDR";
        // The bytes of a message's type, and those between its flags and its body.
        let (first, type_bytes, spare_bytes) = if is_old {
            start.take(4)?;
            (blocks.plain(place + 16, start.number(4)?, b"")?, 2, 3)
        } else {
            let flags = start.take(2)?[1];
            let has = |bit: u8, bytes: u64| if flags >> bit & 1 == 1 { bytes } else { 0 };
            // Times and limits come before the size.
            let (before, size_bytes) = (6 + has(5, 16) + has(4, 4), 1 << (flags & 3));
            let size = blocks.plain(place + before, size_bytes, b"")?.number(size_bytes)?;
            let mut whole = blocks.sealed(place, size.saturating_add(before + size_bytes), b"")?;
            whole.take(before + size_bytes)?;
            (whole, 1, has(2, 2))
        };
        let mut pending = vec![first];
        let mut messages = Vec::new();
        while let Some(mut block) = pending.pop() {
            while block.left() >= type_bytes + 3 + spare_bytes {
                let (kind, size, flags) = (block.number(type_bytes)?, block.number(2)?, block.number(1)?);
                block.take(spare_bytes)?;
                let mut body = block.part(size)?;
                if kind == CONTINUATION {
                    let (place, count) = (body.address()?.ok_or_else(|| unexpected("a header"))?, body.length()?);
                    pending.push(match is_old {
                        true => blocks.plain(place, count.max(1), b"")?,
                        false => blocks.sealed(place, count.saturating_sub(CHECKSUM_BYTES), b"OCHK")?,
                    });
                } else if flags & SHARED == 0 {
                    messages.push((kind, body));
                }
            }
        }
        Ok(Self(messages))
    }

    pub fn messages(&self, kind: u64) -> impl Iterator<Item = Block> {
        self.0.iter().filter(move |message| message.0 == kind).map(|message| message.1.clone())
    }

    /// The numbers of an attribute, and whether they are big-endian. Many attributes are kept in a heap.
    pub fn attribute(&self, blocks: &Blocks, name: &str) -> Found<(Block, bool)> {
        let mut messages: Vec<Block> = self.messages(ATTRIBUTE).collect();
        if let Some(mut info) = self.messages(ATTRIBUTE_INFO).next() {
            let tracks_order = info.take(2)?[1] & 1 == 1;
            info.take(if tracks_order { 2 } else { 0 })?;
            if let (Some(heap), Some(names)) = (info.address()?, info.address()?) {
                btree_2(blocks, names, &mut |mut record, _| {
                    let (id, flags, _order) = (record.part(8)?, record.number(1)?, record.number(4)?);
                    if flags & SHARED == 0 && record.number(4)? == u64::from(jenkins_lookup3(name.as_bytes())) {
                        messages.push(heap_object(blocks, heap, id)?);
                    }
                    Ok(())
                })?;
            }
        }
        for mut message in messages {
            let (version, is_shared) = (message.number(1)?, message.number(1)? & 1 == 1);
            let sizes = [message.number(2)?, message.number(2)?, message.number(2)?];
            let [name_bytes, type_bytes, shape_bytes] =
                sizes.map(|n| if version == 1 { n.next_multiple_of(8) } else { n });
            message.take(u64::from(version == 3))?;
            if message.take(name_bytes)?.split(|&byte| byte == 0).next() == Some(name.as_bytes()) && !is_shared {
                let big_endian = message.part(type_bytes)?.take(2)?[1] & 1 == 1;
                message.take(shape_bytes)?;
                return Ok((message, big_endian));
            }
        }
        Err("it is shared with other variables".into())
    }
}

/// An object of a fractal heap. Its blocks are in rows, of which the first two have the least size and each other one
/// twice that of the row before.
fn heap_object(blocks: &Blocks, heap: u64, mut id: Block) -> Found<Block> {
    let (address_bytes, length_bytes) = (blocks.units.address_bytes, blocks.units.length_bytes);
    let odd = || unexpected("a heap");
    let mut heap = blocks.sealed(heap, 22 + 3 * address_bytes + 12 * length_bytes, b"FRHP")?;
    heap.take(5)?;
    let has_checksums = heap.number(1)? & 2 != 0;
    heap.take(4 + 2 * address_bytes + 10 * length_bytes)?;
    let (width, least, most) = (heap.number(2)?, heap.length()?, heap.length()?);
    let (offset_bytes, _) = (heap.number(2)?.div_ceil(8), heap.number(2)?);
    let (mut place, rows) = (heap.address()?.ok_or_else(odd)?, heap.number(2)?);
    if id.number(1)? != 0 || least == 0 {
        return Err(odd());
    }
    let mut offset = id.number(offset_bytes)?;
    let length = id.number(id.left())?;
    let lead = 5 + address_bytes + offset_bytes;
    let mut size = least;
    if rows > 0 {
        let mut n = 0;
        while offset >= size {
            (offset, n) = (offset - size, n + 1);
            size = size.saturating_mul(if n > width && n % width.max(1) == 0 { 2 } else { 1 });
            if size > most || n >= rows * width {
                return Err(odd());
            }
        }
        let mut root = blocks.plain(place, lead + (n + 1) * address_bytes, b"FHIB")?;
        root.take(root.left() - address_bytes)?;
        place = root.address()?.ok_or_else(odd)?;
    }
    let mut block = match has_checksums {
        true => blocks.sealed_at(place, size, b"FHDB", lead)?,
        false => blocks.plain(place, size, b"FHDB")?,
    };
    block.take(offset.saturating_sub(4))?;
    block.part(length)
}
