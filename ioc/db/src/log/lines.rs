//! Carries a line through the queue in pieces, and joins them again, so that no other output lands inside it.

use foldhash::HashMap;
use rtioc_rt::pi_mutex::thread_id;
use rtioc_syntax::escape;

use super::Stream;

const PIECE_BYTES: usize = 48;

/// As much of a line as one entry of the queue holds: a word that describes it, and the text.
pub(super) type Piece = [u64; 7];

/// Hands `text` to `queue` in pieces, of which there is at least one. Never allocates.
pub(super) fn split(stream: Stream, text: &[u8], mut queue: impl FnMut(Piece)) {
    let count = text.len().div_ceil(PIECE_BYTES).max(1);
    for (index, chunk) in text.chunks(PIECE_BYTES).chain([&[][..]]).take(count).enumerate() {
        let about = [stream as u8, (index == 0).into(), (index + 1 == count).into(), chunk.len() as u8];
        let mut piece = [bytemuck::cast([thread_id().to_ne_bytes(), about]), 0, 0, 0, 0, 0, 0];
        bytemuck::cast_slice_mut(&mut piece[1..])[..chunk.len()].copy_from_slice(chunk);
        queue(piece);
    }
}

/// The line that each thread has begun.
#[derive(Default)]
pub(super) struct Joiner(HashMap<u32, (Stream, Vec<u8>)>);

impl Joiner {
    /// Prints the line that `piece` ends, and first any whose own end was lost to a full queue.
    pub fn add(&mut self, [header, text @ ..]: Piece, mut print: impl FnMut(Stream, &[u8])) {
        let [thread_id, [stream, is_first, is_last, len]]: [[u8; 4]; 2] = bytemuck::cast(header);
        let thread_id = u32::from_ne_bytes(thread_id);
        if is_first != 0 {
            self.finish(thread_id, &mut print);
        }
        let stream = if stream == Stream::Output as u8 { Stream::Output } else { Stream::Errors };
        let (_, line) = self.0.entry(thread_id).or_insert((stream, Vec::new()));
        line.extend_from_slice(&bytemuck::cast_slice(&text)[..usize::from(len)]);
        if is_last != 0 {
            self.finish(thread_id, &mut print);
        }
    }

    fn finish(&mut self, thread_id: u32, mut print: impl FnMut(Stream, &[u8])) {
        if let Some((stream, line)) = self.0.remove(&thread_id) {
            // It may hold a client's text, which must not begin a line of its own.
            let line = escape::printable(&line, &['\t']) + "\n";
            print(stream, line.as_bytes());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pieces(text: &str) -> Vec<Piece> {
        let mut pieces = Vec::new();
        split(Stream::Errors, text.as_bytes(), |piece| pieces.push(piece));
        pieces
    }

    fn writes<'a>(pieces: impl IntoIterator<Item = &'a Piece>) -> Vec<String> {
        let (mut joiner, mut writes) = (Joiner::default(), Vec::new());
        for piece in pieces {
            joiner.add(*piece, |_, line| writes.push(String::from_utf8_lossy(line).into_owned()));
        }
        writes
    }

    #[test]
    fn a_line_of_any_length_is_one_write() {
        for len in 0..=3 * PIECE_BYTES {
            let text = "x".repeat(len);
            assert_eq!(writes(&pieces(&text)), [text + "\n"]);
        }
    }

    #[test]
    fn two_threads_lines_do_not_mix() {
        let [mine, theirs] = ["a", "b"].map(|letter| letter.repeat(100));
        let from_elsewhere = std::thread::scope(|scope| scope.spawn(|| pieces(&theirs)).join().unwrap());
        let from_here = pieces(&mine);
        let by_turns = from_here.iter().zip(&from_elsewhere).flat_map(|(one, other)| [one, other]);
        assert_eq!(writes(by_turns), [mine + "\n", theirs + "\n"]);
    }

    #[test]
    fn a_line_whose_end_was_dropped_stays_apart_from_the_next() {
        let kept = "a".repeat(PIECE_BYTES);
        let (cut, next) = (pieces(&format!("{kept}lost")), pieces("next"));
        assert_eq!(writes([&cut[0], &next[0]]), [kept + "\n", "next\n".to_owned()]);
    }
}
