// Building the page. Text goes in only as text: nothing here parses HTML.

// A copy of a template, and its elements by their `data-part`.
export function instantiate(id) {
  const root = document.getElementById(id).content.cloneNode(true);
  const marked = [...root.querySelectorAll("[data-part]")];
  return [root, Object.fromEntries(marked.map((node) => [node.dataset.part, node]))];
}

export function element(tag, ...children) {
  const node = document.createElement(tag);
  node.append(...children);
  return node;
}

// The solver's messages put names in backticks.
export function prose(tag, text) {
  const pieces = text.split(/`([^`\n]+)`/);
  return element(tag, ...pieces.map((piece, index) => (index % 2 ? element("code", piece) : piece)));
}

// Text that hasn't changed is left alone, and so is the reader's selection in it.
export function fill(parts, texts) {
  for (const [name, text] of Object.entries(texts)) {
    if (parts[name].textContent !== text) parts[name].textContent = text;
  }
}

export function announce(node, text) {
  fill({ node }, { node: text ?? "" });
  node.hidden = !text;
}

const shown = new WeakMap();

// One child for each item. They are rebuilt only on a change, so focus and open panels survive.
export function list(parent, items, build) {
  const key = JSON.stringify(items);
  if (shown.get(parent) !== key) parent.replaceChildren(...items.map(build));
  shown.set(parent, key);
}

// An event handler that shows its error in `alert`, and ignores a second click while it works.
export function action(alert, work) {
  let busy = false;
  return async (event) => {
    event.preventDefault();
    if (busy) return;
    busy = true;
    announce(alert, "");
    try {
      await work(event);
    } catch (error) {
      announce(alert, error.message);
    } finally {
      busy = false;
    }
  };
}
