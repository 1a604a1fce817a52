//! Tells encodings apart, and decodes them.
//!
//! Bytes that do not decode become NUL, which no text holds, so the row that they are in is
//! rejected by its line and nothing is ever replaced silently.

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_16BE, UTF_16LE, WINDOWS_1252};

/// Whether UTF-8 explains at least half of what is not ASCII in `raw`.
pub(super) fn is_mostly_utf8(raw: &[u8]) -> bool {
    let (mut valid, mut invalid) = (0, 0);
    for chunk in raw.utf8_chunks() {
        valid += chunk
            .valid()
            .chars()
            .filter(|letter| !letter.is_ascii())
            .count();
        invalid += usize::from(!chunk.invalid().is_empty());
    }
    valid >= invalid
}

/// UTF-16 without a byte-order mark has zeros on one side of its delimiters and line breaks.
pub(super) fn unmarked_utf16(raw: &[u8]) -> Option<&'static Encoding> {
    let units = raw.as_chunks::<2>().0;
    let ascii = |side: usize| {
        units
            .iter()
            .filter(|unit| unit[1 - side] == 0 && (1..128).contains(&unit[side]))
            .count()
    };
    [(UTF_16LE, ascii(0)), (UTF_16BE, ascii(1))]
        .into_iter()
        .max_by_key(|&(_, count)| count)
        .filter(|&(_, count)| count > 1 && count * 4 > units.len())
        .map(|(encoding, _)| encoding)
}

pub(super) fn decode_with(decoder: &mut Decoder, mut raw: &[u8], last: bool, text: &mut String) {
    loop {
        // Short steps, since each call first touches all the spare room of the string.
        let (mut step, end) = ([0; 8 << 10], raw.len().min(2 << 10));
        let step = str::from_utf8_mut(&mut step).expect("zeros are UTF-8");
        let (outcome, read, written) =
            decoder.decode_to_str_without_replacement(&raw[..end], step, last && end == raw.len());
        text.push_str(&step[..written]);
        raw = &raw[read..];
        match outcome {
            DecoderResult::Malformed(..) => text.push('\0'),
            DecoderResult::InputEmpty if raw.is_empty() => return,
            _ => {}
        }
    }
}

/// Decodes Windows-1252, and marks the lines that are plainly something else: UTF-8, bytes that
/// the encoding lacks, or the long runs of high bytes that other alphabets make.
pub(super) fn decode_western(raw: &[u8], text: &mut String) {
    for line in raw.split_inclusive(|&byte| byte == b'\n' || byte == b'\r') {
        let varied = |run: &[u8]| run.len() > 5 && run.iter().any(|&byte| byte != run[0]);
        let foreign = !line.is_ascii()
            && (str::from_utf8(line).is_ok()
                || line
                    .iter()
                    .any(|byte| [0x81, 0x8d, 0x8f, 0x90, 0x9d].contains(byte))
                || line.split(u8::is_ascii).any(varied));
        // The mark goes where the text does: before an opening quote it would unquote the cell.
        let (plain, rest) = line.split_at(line.iter().take_while(|byte| byte.is_ascii()).count());
        text.push_str(&WINDOWS_1252.decode_without_bom_handling(plain).0);
        if foreign {
            text.push('\0');
        }
        text.push_str(&WINDOWS_1252.decode_without_bom_handling(rest).0);
    }
}
