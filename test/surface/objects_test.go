package surface

import (
	"cmp"
	"fmt"
	"go/types"
	"maps"
	"reflect"
	"slices"
	"strings"
)

// objects are the structs that routes carry, by name, as encoding/json writes them.
type objects map[string][]field

type field struct{ name, kind string }

// kind names the JSON of a type, and notes the objects in it.
func (o objects) kind(typ types.Type) string {
	switch typ.String() {
	case "time.Time":
		return "time"
	case "[]byte":
		return "base64"
	case module + "api.None":
		return "nothing"
	}
	switch inner := typ.Underlying().(type) {
	case *types.Pointer:
		return o.kind(inner.Elem()) + " or null"
	case *types.Map:
		return "map of " + o.kind(inner.Elem())
	case interface{ Elem() types.Type }:
		return "list of " + o.kind(inner.Elem())
	case *types.Struct:
		name := types.TypeString(typ, func(*types.Package) string { return "" })
		if _, known := o[name]; !known {
			o[name] = nil // It may contain itself.
			o[name] = o.fields(inner)
		}
		return name
	case *types.Basic:
		switch {
		case inner.Info()&types.IsInteger != 0:
			return "integer"
		case inner.Info()&types.IsFloat != 0:
			return "number"
		}
	}
	return typ.Underlying().String()
}

func (o objects) fields(s *types.Struct) (all []field) {
	for i := range s.NumFields() {
		f := s.Field(i)
		name, options, _ := strings.Cut(reflect.StructTag(s.Tag(i)).Get("json"), ",")
		switch inner, isStruct := f.Type().Underlying().(*types.Struct); {
		case f.Embedded() && isStruct && name == "":
			all = append(all, o.fields(inner)...)
		case !f.Exported() || name == "-":
		case strings.Contains(options, "omit"):
			all = append(all, field{cmp.Or(name, f.Name()), "optional " + strings.TrimSuffix(o.kind(f.Type()), " or null")})
		default:
			all = append(all, field{cmp.Or(name, f.Name()), o.kind(f.Type())})
		}
	}
	return all
}

// table returns a row of Markdown for each object.
func (o objects) table() string {
	var rows strings.Builder
	for _, name := range slices.Sorted(maps.Keys(o)) {
		var fields []string
		for _, f := range o[name] {
			fields = append(fields, "`"+f.name+"` "+f.kind)
		}
		fmt.Fprintf(&rows, "| %s | %s |\n", name, strings.Join(fields, ", "))
	}
	return rows.String()
}
