# shellcheck shell=bash
# Completes PROGRAM's command lines in bash.

_PROGRAM() {
	local line=${COMP_LINE:0:COMP_POINT} words=() answer=() word i

	# Bash also breaks words at @, : and =. Join what no space parts.
	for ((i = 0; i <= COMP_CWORD; i++)); do
		((i > 0)) && [[ $line != [[:space:]]* ]] || words+=("")
		line=${line#"${line%%[![:space:]]*}"}
		word=${line:0:${#COMP_WORDS[i]}}
		line=${line:${#word}}
		words[-1]+=${word//[\"\'\\]/}
	done
	mapfile -t answer < <("${words[0]/#\~\//$HOME/}" __complete "${words[@]:1}" 2>/dev/null)

	COMPREPLY=()
	case ${answer[0]-} in
	files) compopt -o default ;;
	directories) compopt -o dirnames ;;
	words)
		# Only $2, the end of the word, is replaced.
		local kept=${words[-1]%"${2//\\/}"}
		for word in "${answer[@]:1}"; do
			word=${word%%$'\t'*}
			[[ $word != *@ ]] || compopt -o nospace
			printf -v word %q "${word#"$kept"}"
			COMPREPLY+=("${word#\'\'}")
		done
		;;
	esac
}

complete -F _PROGRAM PROGRAM
