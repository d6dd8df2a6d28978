/** MySQL reads a long number in JSON text as a double, and often as the one beside it. As SQL it reads it exactly. */

const MAY_CHANGE = /[\d.]{17}|\de|\.\d+0\b/;
const TOKEN = /"[^"\\]*(?:\\.[^"\\]*)*"|-?\d[\d.e+-]*|[[\]{},:]/g;

/** The path and the SQL literal of each number in a document, as MySQL prints it, that would not come back the same. */
export function fragileNumbers(json: string): [path: string, literal: string][] {
  if (!MAY_CHANGE.test(json)) return [];
  const found: [string, string][] = [];
  const steps: (string | number)[] = [];
  let previous = '';
  for (const [token] of json.matchAll(TOKEN)) {
    const step = steps.at(-1);
    if (token === '[' || token === '{') steps.push(token === '[' ? 0 : '');
    else if (token === ']' || token === '}') steps.pop();
    else if (token === ':') steps[steps.length - 1] = previous;
    else if (token === ',' && typeof step === 'number') steps[steps.length - 1] = step + 1;
    else if (token[0] !== '"' && MAY_CHANGE.test(token)) {
      const path = steps.map((one) => (typeof one === 'number' ? `[${one}]` : `.${one}`)).join('');
      found.push([`$${path}`, isDouble(token) ? `${token}e0` : token]);
    }
    previous = token;
  }
  return found;
}

/** Whether a number without an exponent is a double's shortest form. Any other was a DECIMAL or an integer. */
function isDouble(number: string): boolean {
  if (!/^-?\d+\.(0|\d*[1-9])$/.test(number)) return false;
  const digits = (text: string): string => text.replace(/e.*|\D/g, '').replace(/^0+|0+$/g, '');
  return digits(Number(number).toExponential()) === digits(number);
}
