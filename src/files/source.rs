//! Bytes that can be read more than once, and the format that their start shows.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::limits;

pub trait Stream: BufRead + Seek {}
impl<T: BufRead + Seek> Stream for T {}

#[derive(Clone)]
pub enum Source {
    File { path: PathBuf, bytes: u64 },
    Memory(Arc<[u8]>),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Format {
    Text,
    Workbook,
    NetCdf,
    Npy,
}

pub const HDF5_SIGNATURE: [u8; 8] = *b"\x89HDF\r\n\x1a\n";

/// Formats that are known and not read: how they begin, and what to do.
const REFUSED: [(&[u8], &str); 6] = [
    (b"\xd0\xcf\x11\xe0", "this is an old .xls workbook, or one with a password; save it as plain .xlsx or as CSV"),
    (b"\x1f\x8b", "this file is compressed with gzip; unpack it first"),
    (b"PAR1\x15", "this is a Parquet file; save it as CSV"),
    (b"%PDF-", "this is a PDF file; save the table as CSV"),
    (b"\xff\xfe\0\0", "this is UTF-32 text; save it as UTF-8"),
    (b"\0\0\xfe\xff", "this is UTF-32 text; save it as UTF-8"),
];

pub fn unreadable(cause: io::Error) -> String {
    match cause.kind() {
        io::ErrorKind::NotFound => "there is no such file".into(),
        io::ErrorKind::UnexpectedEof => "the file ends too early; it was cut short or is damaged".into(),
        _ => format!("cannot read the file: {cause}"),
    }
}

impl Source {
    /// A file of at most `limit` bytes. A pipe can be read only once, so it is taken into memory.
    pub fn at(path: &Path, limit: u64) -> Result<Self, String> {
        let about = std::fs::metadata(path).map_err(unreadable)?;
        let source = if about.is_file() {
            Self::File { path: path.into(), bytes: about.len() }
        } else if about.is_dir() {
            return Err("this is a folder, not a file".into());
        } else {
            let mut bytes = Vec::new();
            File::open(path).and_then(|pipe| pipe.take(limit + 1).read_to_end(&mut bytes)).map_err(unreadable)?;
            limits::within("the stream", bytes.len() as u64, limit)?;
            Self::Memory(bytes.into())
        };
        limits::within("the file", source.bytes(), limit)?;
        Ok(source)
    }

    pub fn bytes(&self) -> u64 {
        match self {
            Self::File { bytes, .. } => *bytes,
            Self::Memory(bytes) => bytes.len() as u64,
        }
    }

    pub fn open(&self) -> Result<Box<dyn Stream>, String> {
        Ok(match self {
            Self::File { path, .. } => {
                Box::new(BufReader::with_capacity(1 << 16, File::open(path).map_err(unreadable)?))
            }
            Self::Memory(bytes) => Box::new(Cursor::new(bytes.clone())),
        })
    }

    /// The first `count` bytes, or all if there are fewer.
    pub fn head(&self, count: u64) -> Result<Vec<u8>, String> {
        let mut head = Vec::new();
        self.open()?.take(count).read_to_end(&mut head).map_err(unreadable)?;
        Ok(head)
    }

    pub fn format(&self) -> Result<Format, String> {
        let head = self.head(8)?;
        if let Some((_, why)) = REFUSED.iter().find(|(magic, _)| head.starts_with(magic)) {
            return Err((*why).into());
        }
        Ok(match head[..] {
            [b'P', b'K', 3, 4, ..] => Format::Workbook,
            [b'C', b'D', b'F', 1 | 2 | 5, ..] | [0x89, b'H', b'D', b'F', ..] => Format::NetCdf,
            [0x93, b'N', b'U', b'M', b'P', b'Y', ..] => Format::Npy,
            _ if self.has_user_block()? => Format::NetCdf,
            _ => Format::Text,
        })
    }

    /// Whether HDF5 begins after a block of its writer's own, of 512 bytes or a higher power of two.
    fn has_user_block(&self) -> Result<bool, String> {
        let mut stream = self.open()?;
        let mut signature = [0; HDF5_SIGNATURE.len()];
        for at in (9..63).map(|power| 1 << power).take_while(|at| at + HDF5_SIGNATURE.len() as u64 <= self.bytes()) {
            stream.seek(SeekFrom::Start(at)).and_then(|_| stream.read_exact(&mut signature)).map_err(unreadable)?;
            if signature == HDF5_SIGNATURE {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
