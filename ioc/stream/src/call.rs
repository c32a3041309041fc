//! How a link names a protocol.

const MAX_ARGUMENTS: usize = 9;

/// `protocol` or `protocol(argument, ...)`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Call {
    /// The protocol's name.
    pub name: String,
    /// `$1` and those after it.
    pub arguments: Vec<String>,
}

impl Call {
    /// Reads the call at the start of `text`, and returns it with what follows.
    pub fn parse(text: &str) -> Result<(Self, &str), String> {
        let text = text.trim_start();
        let (name, rest) = text.split_at(text.find(|c: char| c == '(' || c.is_whitespace()).unwrap_or(text.len()));
        let mut call = Self { name: name.to_owned(), arguments: Vec::new() };
        if name.is_empty() {
            return Err("the protocol's name is missing".to_owned());
        }
        let Some(list) = rest.trim_start().strip_prefix('(') else { return Ok((call, rest)) };
        let (mut chars, mut argument, mut depth) = (list.chars(), String::new(), 0usize);
        while let Some(c) = chars.next() {
            match c {
                '\\' => match chars.next() {
                    Some(plain @ (',' | '(' | ')' | ' ')) => argument.push(plain),
                    // Any other escape is the protocol's to read.
                    other => argument.extend(['\\'].into_iter().chain(other)),
                },
                ',' | ')' if depth == 0 => {
                    let bare = argument.strip_prefix(' ').unwrap_or(&argument);
                    call.arguments.push(bare.strip_suffix(' ').unwrap_or(bare).to_owned());
                    argument.clear();
                    if call.arguments.len() > MAX_ARGUMENTS {
                        return Err(format!("a protocol takes at most {MAX_ARGUMENTS} arguments"));
                    } else if c == ')' {
                        return Ok((call, chars.as_str()));
                    }
                }
                _ => {
                    depth = depth + usize::from(c == '(') - usize::from(c == ')');
                    argument.push(c);
                }
            }
        }
        Err(format!("the arguments of `{name}` have no closing `)`"))
    }
}
