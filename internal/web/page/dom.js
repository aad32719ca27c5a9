// Builds the page out of nodes. A string only ever becomes text, never markup.

/** @typedef {Node | string | false | undefined} Child The last two are left out. */

const svgTags = ['svg', 'path', 'rect'];

/**
 * @param {string} selector A tag and its classes, such as "td.number".
 * @param {Child[]} children
 * @param {Record<string, string>} attributes
 * @returns {Element}
 */
export function el(selector, children = [], attributes = {}) {
  const [tag, ...classes] = selector.split('.');
  const element = svgTags.includes(tag) ? document.createElementNS('http://www.w3.org/2000/svg', tag) : document.createElement(tag);
  element.classList.add(...classes);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children.flatMap((child) => child || []));
  return element;
}

/**
 * @param {string} id
 * @returns {HTMLElement}
 */
export function byID(id) {
  const element = document.getElementById(id);
  if (!element) throw new Error(`the page has no #${id}`);
  return element;
}

/**
 * Gives an element new children. It touches only what differs, so that the focus
 * stays, and a command can be selected and copied.
 * @param {string} id
 * @param {Child[]} children
 * @returns {void}
 */
export function fill(id, children) {
  patch(byID(id), el('div', children));
}

/**
 * @param {Element} shown
 * @param {Element} wanted
 * @returns {void}
 */
function patch(shown, wanted) {
  const have = [...shown.childNodes];
  const want = [...wanted.childNodes];
  for (const extra of have.slice(want.length)) extra.remove();
  for (const [i, node] of want.entries()) {
    const old = have[i];
    if (!old) {
      shown.append(node);
    } else if (old instanceof Element && node instanceof Element && old.tagName === node.tagName) {
      for (const name of old.getAttributeNames()) if (!node.hasAttribute(name)) old.removeAttribute(name);
      for (const {name, value} of node.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
      patch(old, node);
    } else if (!old.isEqualNode(node)) {
      old.replaceWith(node);
    }
  }
}

/**
 * @param {number} share From 0 to 1.
 * @param {string} tone
 * @param {string} label
 * @returns {Element}
 */
export function bar(share, tone, label) {
  const filled = el('rect', [], {width: `${(100 * share).toFixed(1)}%`, height: '100%'});
  return el(`svg.bar.${tone}`, [filled], {role: 'img', 'aria-label': label});
}
