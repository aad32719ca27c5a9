#compdef PROGRAM
# Completes PROGRAM's command lines in zsh.

_PROGRAM() {
	local -a answer whole unfinished
	local line word meaning
	answer=("${(@f)$(${~words[1]} __complete "${(@Q)words[2,CURRENT-1]}" "${(Q)PREFIX}" 2>/dev/null)}")

	case $answer[1] in
	files) compset -P '--*='; _files ;;
	directories) compset -P '--*='; _files -/ ;;
	words)
		for line in "${(@)answer[2,-1]}"; do
			word=${line%%$'\t'*} meaning=${line#*$'\t'}
			if [[ $word == *@ ]]; then
				unfinished+=("$word")
			else
				whole+=("${word//:/\\:}${meaning:+:$meaning}")
			fi
		done
		_describe PROGRAM whole -- unfinished -S ''
		;;
	esac
}

# Zsh either loads this file as the function, or is told to source it.
if [[ $funcstack[1] == _PROGRAM ]]; then
	_PROGRAM "$@"
else
	compdef _PROGRAM PROGRAM
fi
