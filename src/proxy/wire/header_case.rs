//! Remembers the header names of a message that are not in Title-Case, since hyper writes every
//! name that way.

/// Names past this get Title-Case.
const MOST_BYTES: usize = 16 << 10;

/// Each name with its colon.
#[derive(Clone, Default)]
pub struct HeaderCase(Vec<u8>);

impl HeaderCase {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn note(&mut self, name: &[u8]) {
        if self.0.len() < MOST_BYTES {
            self.0.extend_from_slice(name);
            self.0.push(b':');
        }
    }

    /// Changes nothing but the case of letters.
    #[inline(never)]
    pub fn restore(&self, head: &mut [u8]) {
        // Names mostly come in the order noted, so the search goes on from the last one found.
        let mut from = 0;
        for line in head.split_mut(|&byte| byte == b'\n').skip(1) {
            let mut at = from;
            let (before, after) = self.0.split_at(from);
            for name in
                [after, before].into_iter().flat_map(|it| it.split_inclusive(|&byte| byte == b':'))
            {
                at = (at + name.len()) % self.0.len();
                if let Some(start) =
                    line.get_mut(..name.len()).filter(|it| it.eq_ignore_ascii_case(name))
                {
                    start.copy_from_slice(name);
                    from = at;
                    break;
                }
            }
        }
    }
}
