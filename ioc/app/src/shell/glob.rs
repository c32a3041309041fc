//! The patterns of `dbgrep`, `help` and their kin.

/// Whether `pattern`, in which `*` is any run of characters and `?` any one, matches all of `text`.
pub fn matches(pattern: &str, text: &str) -> bool {
    let (pattern, text) = (pattern.as_bytes(), text.as_bytes());
    let (mut in_pattern, mut in_text) = (0, 0);
    // Only the last star ever needs to take more, which keeps the work within the product of the lengths.
    let mut last_star = None;
    while in_text < text.len() {
        match (pattern.get(in_pattern), &mut last_star) {
            (Some(b'*'), _) => {
                in_pattern += 1;
                last_star = Some((in_pattern, in_text));
            }
            (Some(&wanted), _) if wanted == b'?' || wanted == text[in_text] => {
                in_pattern += 1;
                in_text += 1;
            }
            (_, Some((after_star, taken))) => {
                *taken += 1;
                (in_pattern, in_text) = (*after_star, *taken);
            }
            (_, None) => return false,
        }
    }
    pattern[in_pattern..].iter().all(|&byte| byte == b'*')
}

#[cfg(test)]
mod tests {
    use super::matches;

    fn by_definition(pattern: &[u8], text: &[u8]) -> bool {
        match pattern {
            [] => text.is_empty(),
            [b'*', rest @ ..] => (0..=text.len()).any(|taken| by_definition(rest, &text[taken..])),
            [first, rest @ ..] => {
                text.first().is_some_and(|byte| first == byte || *first == b'?') && by_definition(rest, &text[1..])
            }
        }
    }

    #[test]
    fn matching_agrees_with_the_definition() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut word = |letters: &[char]| -> String {
            (0..random.usize(..7)).map(|_| letters[random.usize(..letters.len())]).collect()
        };
        for _ in 0..5000 {
            let (pattern, text) = (word(&['a', 'b', '*', '?']), word(&['a', 'b']));
            assert_eq!(
                matches(&pattern, &text),
                by_definition(pattern.as_bytes(), text.as_bytes()),
                "{pattern} {text}"
            );
        }
    }
}
