/** The POSIX classes, which Java also has as `\p{Alnum}` and so on. */
const POSIX = new Map(
  Object.entries({
    alnum: 'a-zA-Z0-9',
    alpha: 'a-zA-Z',
    ascii: '\\x00-\\x7f',
    blank: '\\t\\x20',
    cntrl: '\\x00-\\x1f\\x7f',
    digit: '0-9',
    graph: '!-~',
    lower: 'a-z',
    print: '\\x20-~',
    punct: '!-\\/:-@\\[-`\\{-~',
    space: '\\x20\\t-\\r',
    upper: 'A-Z',
    word: '_a-zA-Z0-9',
    xdigit: 'a-fA-F0-9',
  }),
);

// Engines differ on whether `\Z` allows a last line break, so it gets the stricter reading.
const ANCHORS: Record<string, string> = { '\\A': '(?<![^])', '\\z': '(?![^])', '\\Z': '(?![^])' };
const CONTROLS: Record<string, string> = { '\\a': '\\x07', '\\e': '\\x1b' };

const ESCAPE = /\\(?:Q.*?(?:\\E|$)|[pPxu]\{[^}]*\}|[pP][A-Z]|x\p{AHex}{2}|u\p{AHex}{4}|c[A-Za-z]|k<\w+>|.)/su.source;
const CLASS = String.raw`\[\^?(?:\](?=(?:\\.|[^[\]])*\]))?(?:\[:\^?\w+:\]|${ESCAPE}|[^\]\\])*?\]`;
const TOKENS = new RegExp(
  String.raw`${ESCAPE}|${CLASS}|\(\?P=\w+\)|\(\?P<|\(\?#[^)]*\)|\(\?(?:>|[a-z-]+[:)])|(?:[*+?]|\{\d+(?:,\d*)?\})\+?|\{,\d+\}|.`,
  'gsu',
);
const CLASS_TOKENS = new RegExp(String.raw`\[:\^?\w+:\]|${ESCAPE}|.`, 'gsu');
const IS_SET = /^(?:\\[dDsSwWpP]|\[:)/;

/** A pattern holds syntax of another engine, which JavaScript would refuse or read as something else. */
export class ForeignSyntax extends SyntaxError {
  constructor(what: string) {
    super(`it uses ${what}, which JavaScript does not have`);
  }
}

/**
 * JSON Schema's patterns are Unicode ones. People also write some that are valid only without that flag, and some for other
 * engines. Without the flag, `\A` would be the letter A, so those are translated or refused.
 */
export function toRegExp(source: string): RegExp {
  return attempt(source) ?? new Translation().of(source);
}

function attempt(source: string): RegExp | undefined {
  try {
    return new RegExp(source, 'u');
  } catch {
    return undefined;
  }
}

class Translation {
  /** Whether the pattern holds anything that it would lose without the Unicode flag. */
  #isNeeded = false;
  #hasInnerBracket = false;

  of(source: string): RegExp {
    const [prefix = '', flags = ''] = /^\^?\(\?([ims]+)\)/.exec(source) ?? [];
    const rest = (prefix.startsWith('^') ? '^' : '') + source.slice(prefix.length);
    const translated = rest.replace(TOKENS, (token) => this.#token(token));
    return this.#isNeeded || flags ? new RegExp(translated, `u${flags}`) : new RegExp(source);
  }

  #needs(translated: string): string {
    this.#isNeeded = true;
    return translated;
  }

  #token(token: string): string {
    if (token.startsWith('\\')) return token in ANCHORS ? this.#needs(`${ANCHORS[token]}`) : this.#escape(token, false);
    if (token.length > 1 && token.startsWith('[')) return this.#class(token);
    if (token === '(?P<') return this.#needs('(?<');
    if (token.startsWith('(?P=')) return this.#needs(`\\k<${token.slice(4, -1)}>`);
    if (token.startsWith('(?#')) return this.#needs('');
    if (token.startsWith('{,')) return this.#needs(`{0${token.slice(1)}`);
    if (token.startsWith('(?') || /.\+$/.test(token)) throw new ForeignSyntax(token);
    if (token === ']' && this.#hasInnerBracket) throw new ForeignSyntax('a class within a class');
    return /^[\]{}]$/.test(token) ? literal(token) : token;
  }

  #class(whole: string): string {
    const opening = whole.startsWith('[^') ? '[^' : '[';
    const tokens: string[] = whole.slice(opening.length, -1).match(CLASS_TOKENS) ?? [];
    const members = tokens.map((token, index) => {
      if (token.startsWith('\\')) return this.#escape(token, true);
      if (token.startsWith('[:')) return this.#needs(POSIX.get(token.slice(2, -2)) ?? refuse(token));
      if (token === ']') return this.#needs(literal(token));
      if (token === '[') this.#hasInnerBracket = true;
      const isBesideSet = [tokens[index - 1], tokens[index + 1]].some((each) => IS_SET.test(each ?? ''));
      return token === '-' && isBesideSet ? literal(token) : token;
    });
    return `${opening}${members.join('')}]`;
  }

  #escape(token: string, isInClass: boolean): string {
    if (token in CONTROLS) return this.#needs(`${CONTROLS[token]}`);
    if (token.startsWith('\\Q')) return this.#needs(literal(token.slice(2).replace(/\\E$/, '')));
    if (/^\\[xu]\{/.test(token)) return this.#needs(`\\u${token.slice(2)}`);
    if (/^\\[pP]./.test(token)) return this.#needs(property(token, isInClass));
    if (/^\\(?![bBdDfnrsStvwW])[A-Za-z]$/.test(token)) refuse(token);
    return /^\\[A-Za-z\d]/.test(token) ? token : literal(token.slice(1));
  }
}

function property(token: string, isInClass: boolean): string {
  const name = token.slice(2).replace(/^\{(?:Is)?|\}$/g, '');
  const known = [name, `Script=${name}`].map((each) => `${token.slice(0, 2)}{${each}}`).find(attempt);
  if (known !== undefined) return known;
  const members = (token.includes('{Is') ? undefined : POSIX.get(name.toLowerCase())) ?? refuse(token);
  const isNegated = token.startsWith('\\P');
  if (isInClass) return isNegated ? refuse(token) : members;
  return `[${isNegated ? '^' : ''}${members}]`;
}

function literal(text: string): string {
  return [...text].map((character) => `\\u{${character.codePointAt(0)?.toString(16)}}`).join('');
}

function refuse(what: string): never {
  throw new ForeignSyntax(what);
}
