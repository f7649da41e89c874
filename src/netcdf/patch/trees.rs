//! Walks HDF5's B-trees and arrays, and hands over each record with its place in the file.
//!
//! Every block of an array or of a B-tree of version 2 starts with a signature, a version and a type.

use super::blocks::{Block, Blocks, CHECKSUM_BYTES, Found, bytes_for, unexpected};

const PREFIX: u64 = 6;
/// No tree of a file that fits on a disk is deeper.
const DEEPEST: u64 = 32;

/// Takes a record, and in an array its index.
pub type Visit<'a> = &'a mut dyn FnMut(Block, u64) -> Found<()>;

fn open(blocks: &Blocks, start: u64, count: u64, signature: &[u8]) -> Found<Block> {
    let mut block = blocks.sealed(start, count.saturating_add(PREFIX), signature)?;
    block.take(2)?;
    Ok(block)
}

/// A record of a B-tree of version 1 is a key and then an address.
pub fn btree_1(blocks: &Blocks, node: u64, key_bytes: u64, above: Option<u64>, visit: Visit) -> Found<()> {
    let address_bytes = blocks.units.address_bytes;
    // The signature ends with the type of a tree of chunks.
    let mut head = blocks.plain(node, 8 + 2 * address_bytes, b"TREE\x01")?;
    let (level, count) = (head.number(1)?, head.number(2)?);
    if level >= above.unwrap_or(DEEPEST) {
        return Err(unexpected("a B-tree"));
    }
    let mut records = blocks.plain(head.place() + head.left(), count * (key_bytes + address_bytes), b"")?;
    (0..count).try_for_each(|_| {
        if level == 0 {
            return visit(records.part(key_bytes + address_bytes)?, 0);
        }
        records.take(key_bytes)?;
        btree_1(blocks, records.address()?.ok_or_else(|| unexpected("a B-tree"))?, key_bytes, Some(level), visit)
    })
}

pub fn btree_2(blocks: &Blocks, header: u64, visit: Visit) -> Found<()> {
    let address_bytes = blocks.units.address_bytes;
    let mut header = open(blocks, header, 12 + address_bytes + blocks.units.length_bytes, b"BTHD")?;
    let (node_bytes, record_bytes, depth) = (header.number(4)?, header.number(2)?, header.number(2)?);
    header.take(2)?;
    let Some(root) = header.address()? else { return Ok(()) };
    if record_bytes == 0 || depth > DEEPEST {
        return Err(unexpected("a B-tree"));
    }
    // A pointer has an address, the child's count of records and, above the lowest pointers, the count under it. Each
    // count is as wide as the most that a full tree would have.
    let room = node_bytes.saturating_sub(PREFIX + CHECKSUM_BYTES);
    let mut most_under = room / record_bytes;
    let mut tree = Tree { blocks, record_bytes, count_bytes: bytes_for(most_under), pointer_bytes: vec![0] };
    for level in 1..=depth {
        let pointer = address_bytes + tree.count_bytes + if level > 1 { bytes_for(most_under) } else { 0 };
        let most = room.saturating_sub(pointer) / (record_bytes + pointer);
        most_under = most_under.saturating_mul(most + 1).saturating_add(most);
        tree.pointer_bytes.push(pointer);
    }
    tree.walk(root, header.number(2)?, depth as usize, visit)
}

struct Tree<'a> {
    blocks: &'a Blocks,
    record_bytes: u64,
    count_bytes: u64,
    /// At each level, from the leaves up.
    pointer_bytes: Vec<u64>,
}

impl Tree<'_> {
    fn walk(&self, node: u64, count: u64, level: usize, visit: Visit) -> Found<()> {
        let pointer_bytes = self.pointer_bytes[level];
        let bytes = count * self.record_bytes + (count + 1) * pointer_bytes;
        let mut node = open(self.blocks, node, bytes, if level == 0 { b"BTLF" } else { b"BTIN" })?;
        (0..count).try_for_each(|_| visit(node.part(self.record_bytes)?, 0))?;
        while node.left() > 0 {
            let mut pointer = node.part(pointer_bytes)?;
            let child = pointer.address()?.ok_or_else(|| unexpected("a B-tree"))?;
            self.walk(child, pointer.number(self.count_bytes)?, level - 1, visit)?;
        }
        Ok(())
    }
}

/// An array's records come in data blocks. Those of a large block follow it in pages, each with its own checksum.
struct Array<'a> {
    blocks: &'a Blocks,
    record_bytes: u64,
    page_records: u64,
}

impl<'a> Array<'a> {
    fn new(blocks: &'a Blocks, record_bytes: u64, page_bits: u64) -> Found<Self> {
        if record_bytes == 0 || page_bits > 32 {
            return Err(unexpected("an array of chunks"));
        }
        Ok(Self { blocks, record_bytes, page_records: 1 << page_bits })
    }

    /// Of a block with so many records.
    fn pages(&self, count: u64) -> u64 {
        if count > self.page_records { count.div_ceil(self.page_records) } else { 0 }
    }

    /// The bytes that a block of so many records has for them within itself.
    fn inner_bytes(&self, count: u64) -> u64 {
        if self.pages(count) == 0 { count * self.record_bytes } else { 0 }
    }

    fn records(&self, block: &mut Block, first: u64, count: u64, visit: Visit) -> Found<()> {
        (0..count).try_for_each(|n| visit(block.part(self.record_bytes)?, first + n))
    }

    /// `block` is at its records. Its pages exist where the `bitmap` says so, from bit `first_bit` on.
    fn data(
        &self,
        mut block: Block,
        [first, count]: [u64; 2],
        bitmap: &[u8],
        first_bit: u64,
        visit: Visit,
    ) -> Found<()> {
        if self.pages(count) == 0 {
            return self.records(&mut block, first, count, visit);
        }
        let exists = |bit: u64| bitmap.get(bit as usize / 8).is_some_and(|byte| byte << (bit % 8) & 0x80 != 0);
        for page in (0..self.pages(count).min(8 * bitmap.len() as u64)).filter(|page| exists(first_bit + page)) {
            let before = page * self.page_records;
            let own = self.page_records.min(count - before);
            let offset = before.saturating_mul(self.record_bytes).saturating_add((page + 1) * CHECKSUM_BYTES);
            let mut page = self.blocks.sealed(block.place().saturating_add(offset), own * self.record_bytes, b"")?;
            self.records(&mut page, first + before, own, visit)?;
        }
        Ok(())
    }
}

pub fn fixed_array(blocks: &Blocks, header: u64, visit: Visit) -> Found<()> {
    let address_bytes = blocks.units.address_bytes;
    let mut header = open(blocks, header, 2 + blocks.units.length_bytes + address_bytes, b"FAHD")?;
    let array = Array::new(blocks, header.number(1)?, header.number(1)?)?;
    let count = header.length()?;
    let Some(data) = header.address()? else { return Ok(()) };
    let bitmap_bytes = array.pages(count).div_ceil(8);
    let mut data = open(blocks, data, address_bytes + bitmap_bytes + array.inner_bytes(count), b"FADB")?;
    data.take(address_bytes)?;
    let bitmap = data.take(bitmap_bytes)?.to_vec();
    array.data(data, [0, count], &bitmap, 0, visit)
}

/// Its index block has a few records, then the data blocks of the first super blocks, then the other super blocks.
/// Super block u has 2^⌊u/2⌋ data blocks, each of 2^⌈u/2⌉ times the least count of records.
pub fn extensible_array(blocks: &Blocks, header: u64, visit: Visit) -> Found<()> {
    let address_bytes = blocks.units.address_bytes;
    let mut header = open(blocks, header, 6 + 6 * blocks.units.length_bytes + address_bytes, b"EAHD")?;
    let (record_bytes, index_bits, mut first) = (header.number(1)?, header.number(1)?, header.number(1)?);
    let (least_records, least_blocks) = (header.number(1)?, header.number(1)?);
    let array = Array::new(blocks, record_bytes, header.number(1)?)?;
    header.take(6 * blocks.units.length_bytes)?;
    let Some(index) = header.address()? else { return Ok(()) };
    if !least_records.is_power_of_two() || !least_blocks.is_power_of_two() || index_bits > 62 {
        return Err(unexpected("an array of chunks"));
    }
    let supers = (1 + index_bits).saturating_sub(least_records.ilog2().into());
    let inner_supers = 2 * u64::from(least_blocks.ilog2());
    let addresses = 2 * (least_blocks - 1) + supers.saturating_sub(inner_supers);
    let mut index = open(blocks, index, (1 + addresses) * address_bytes + first * record_bytes, b"EAIB")?;
    index.take(address_bytes)?;
    array.records(&mut index, 0, first, visit)?;
    // The other blocks start with the header's address and the index of their first record.
    let lead = address_bytes + index_bits.div_ceil(8);
    for u in 0..supers {
        let (count, records) = (1 << (u / 2), least_records << u.div_ceil(2));
        let pages = array.pages(records);
        let mut bitmap = Vec::new();
        let addresses = if u < inner_supers {
            Some(index.part(count * address_bytes)?)
        } else if let Some(place) = index.address()? {
            let bitmap_bytes = count * pages.div_ceil(8);
            let mut block = open(blocks, place, lead + bitmap_bytes + count * address_bytes, b"EASB")?;
            block.take(lead)?;
            bitmap = block.take(bitmap_bytes)?.to_vec();
            Some(block)
        } else {
            None
        };
        if let Some(mut addresses) = addresses {
            for n in 0..count {
                let Some(place) = addresses.address()? else { continue };
                let mut data = open(blocks, place, lead + array.inner_bytes(records), b"EADB")?;
                data.take(lead)?;
                array.data(data, [first + n * records, records], &bitmap, n * pages, visit)?;
            }
        }
        first += count * records;
    }
    Ok(())
}
