// Everything from the server is written as text: names and company ids are other people's words.
export const byId = (id) => document.getElementById(id);
export const number = new Intl.NumberFormat(undefined, { notation: 'compact', maximumSignificantDigits: 4 });

export function element(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...children);
  return made;
}

/** Unchanged text is left alone, so that it can be selected, and is not read out again. */
export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}
