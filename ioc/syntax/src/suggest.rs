//! "Did you mean ...?"

/// Longer words get no suggestion, which bounds the work.
const MAX_WORD: usize = 128;

/// The candidate that `word` is most likely a slip for, if any is near enough. The first wins a tie.
///
/// Case is free, and swapping two neighbours costs less than any other edit.
pub fn nearest<'a, S>(word: &str, candidates: impl IntoIterator<Item = &'a S>) -> Option<&'a str>
where
    S: AsRef<str> + ?Sized + 'a,
{
    if word.is_empty() || word.len() > MAX_WORD {
        return None;
    }
    let edits = word.len().div_ceil(4).min(3);
    candidates
        .into_iter()
        .map(AsRef::as_ref)
        .filter(|candidate| candidate.len().abs_diff(word.len()) <= edits)
        .map(|candidate| (distance(word.as_bytes(), candidate.as_bytes()), candidate))
        .filter(|&(cost, _)| cost <= edits * EDIT && cost < word.len() * EDIT)
        .min_by_key(|&(cost, _)| cost)
        .map(|(_, candidate)| candidate)
}

/// The hint that offers [`nearest`].
pub fn did_you_mean<'a, S>(word: &str, candidates: impl IntoIterator<Item = &'a S>) -> Option<String>
where
    S: AsRef<str> + ?Sized + 'a,
{
    nearest(word, candidates).map(|candidate| format!("did you mean `{candidate}`?"))
}

const EDIT: usize = 3;
const SWAP: usize = 2;

/// The optimal string alignment distance.
fn distance(a: &[u8], b: &[u8]) -> usize {
    let same = |i: usize, j: usize| a[i].eq_ignore_ascii_case(&b[j]);
    let mut row: Vec<usize> = (0..=b.len()).map(|j| j * EDIT).collect();
    let (mut above, mut two_above) = (row.clone(), row.clone());
    for i in 0..a.len() {
        (two_above, above, row) = (above, row, two_above);
        row[0] = (i + 1) * EDIT;
        for j in 0..b.len() {
            let mut cost = (above[j] + if same(i, j) { 0 } else { EDIT }).min(above[j + 1].min(row[j]) + EDIT);
            if i > 0 && j > 0 && same(i, j - 1) && same(i - 1, j) {
                cost = cost.min(two_above[j - 1] + SWAP);
            }
            row[j + 1] = cost;
        }
    }
    row[b.len()]
}
