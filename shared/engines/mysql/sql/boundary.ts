import type { Lexer } from './lexer.js';

const words = (list: string): ReadonlySet<string> => new Set(list.split(' '));
const BEFORE_OBJECT = words('or replace definer current_user aggregate');
const STARTS_BODY = words(
  'begin if case loop while repeat return select with insert replace update delete set call do create alter drop ' +
    'truncate signal resignal get',
);

type Place =
  /** Before the body of a stored program, or in a statement that is none. */
  | 'first'
  | 'object'
  | 'parameters'
  | 'trigger'
  | 'event'
  | 'plain'
  /** In a body, or among the words that lead up to one. */
  | 'lead-up'
  | 'statement'
  | 'label'
  | 'declare'
  | 'condition'
  | 'until'
  | 'rest';

/**
 * Finds the semicolon that ends a statement. Those in a stored program's blocks do not. BEGIN and END are not reserved
 * and IF and REPEAT are functions too, so they count only where a statement starts.
 */
export class StatementBoundary {
  #place: Place = 'first';
  #blocks = 0;
  #parentheses = 0;
  #cases = 0;
  #previous = '';

  /** Show it every token in turn. */
  isAt(lexer: Lexer): boolean {
    const { type } = lexer;
    if (type === 'end') return true;
    if (type === ';') {
      this.#place = 'statement';
      return this.#blocks <= 0;
    }
    if (this.#place === 'plain') return false;
    if (type === '(') this.#parentheses++;
    else if (type === ')') this.#parentheses--;
    const word = this.#previous === '.' ? '' : lexer.word || type;
    if (this.#parentheses <= 0) this.#place = this.#after(word);
    this.#previous = word;
    return false;
  }

  #after(word: string): Place {
    const place = this.#place;
    const previous = this.#previous;
    switch (place) {
      case 'first':
        return word === 'create' || word === 'alter' ? 'object' : 'plain';
      case 'object':
        if (previous === '=' || BEFORE_OBJECT.has(word) || ['=', ')', 'variable'].includes(word)) return place;
        if (word === 'procedure' || word === 'function') return 'parameters';
        return word === 'trigger' || word === 'event' ? word : 'plain';
      case 'parameters':
        return word === ')' ? 'lead-up' : place;
      case 'trigger':
        return previous === 'each' && word === 'row' ? 'lead-up' : place;
      case 'event':
        return word === 'do' ? 'statement' : place;
      case 'lead-up':
        if (word === 'set' && ['returns', 'character', 'char'].includes(previous)) return place;
        return STARTS_BODY.has(word) ? this.#startStatement(word) : place;
      case 'statement':
        return this.#startStatement(word);
      case 'label':
        return word === ':' ? 'statement' : 'rest';
      case 'declare':
        return previous === 'handler' && word === 'for' ? 'lead-up' : place;
      case 'condition':
        if (word === 'case') this.#cases++;
        else if (word === 'end' && this.#cases > 0) this.#cases--;
        return this.#cases === 0 && (word === 'then' || word === 'do') ? 'statement' : place;
      case 'until':
        return previous === 'end' && word === 'repeat' ? this.#startStatement('end') : place;
      default:
        return place;
    }
  }

  #startStatement(word: string): Place {
    switch (word) {
      case 'begin':
      case 'loop':
      case 'repeat':
        this.#blocks++;
        return 'statement';
      case 'if':
      case 'case':
      case 'while':
        this.#blocks++;
        return 'condition';
      case 'elseif':
      case 'when':
        return 'condition';
      case 'else':
        return 'statement';
      case 'end':
        this.#blocks--;
        return 'rest';
      case 'declare':
      case 'until':
        return word;
      default:
        return 'label';
    }
  }
}
